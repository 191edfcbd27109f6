"""Cell means and tests for a pair() factor."""

from __future__ import annotations

import pandas as pd

from ..distance.cells import cell_means, find_cells
from .pair_results import PairResults


class DistanceMethods(PairResults):
    def pair_means(self, factor: str, alpha: float = 0.05) -> pd.DataFrame:
        """The covariate-adjusted mean response of each cell of a ``pair()`` factor.

        Each is the model's mean for that cell with every other column of the design,
        and any offset, at its weighted average over all the pairs in use: a
        least-squares mean. Those averages are taken as fixed. With no other term,
        these are the cells' raw means.

        Parameters
        ----------
        factor : str
            ``"group"`` or ``"pair(group)"``.
        alpha : float
            The intervals have level 1 - ``alpha``. They are made on the scale of the
            link and carried back.

        Returns
        -------
        DataFrame
            ``mean``, ``std_err``, ``ci_lower`` and ``ci_upper``, on the scale of the
            response, by cell label such as ``"A|B"``. Empty cells are left out.
        """
        return cell_means(self, find_cells(self, factor), alpha)
