"""A symmetric matrix over labelled subjects, stored as its upper triangle."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

from .._messages import sample
from .._typing import Array


class PairMatrix:
    """One value for each unordered pair of labelled subjects.

    Parameters
    ----------
    condensed : array_like
        The n (n - 1) / 2 values, in the order of scipy's ``pdist``. NaN is a
        missing pair. A float32 or float64 array, memory-mapped or not, is used
        without a copy.
    ids : sequence
        The n distinct subject ids.

    Attributes
    ----------
    condensed : ndarray
    ids : pandas.Index
    """

    def __init__(self, condensed: Any, ids: Iterable[Any]) -> None:
        self.ids = ids if isinstance(ids, pd.Index) else pd.Index(list(ids))
        values = np.asanyarray(condensed)
        if values.dtype not in (np.float32, np.float64):
            values = values.astype(np.float64)
        n = len(self.ids)
        if values.shape != (n * (n - 1) // 2,):
            raise ValueError(
                f"{n} ids need a condensed vector of {n * (n - 1) // 2} values, not "
                f"an array of shape {values.shape}. scipy's squareform condenses a "
                "square matrix."
            )
        if self.ids.has_duplicates:
            repeated = self.ids[self.ids.duplicated()].unique()
            raise ValueError(
                f"Duplicate ids: {sample(repeated)}. Give each subject its own id."
            )
        self.condensed: Array = values

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<PairMatrix of {len(self):,} subjects: {sample(self.ids)}>"

    def to_frame(self) -> pd.DataFrame:
        """The labelled square matrix, with zeros on the diagonal."""
        n = len(self)
        square = squareform(self.condensed, checks=False)[:n, :n]
        return pd.DataFrame(square, index=self.ids, columns=self.ids)
