"""Working correlations among pairs, for ``UGEE(..., cov_struct=...)``."""

from __future__ import annotations

from typing import Any

__all__ = ["CovStruct", "Exchangeable", "Independence"]


class CovStruct:
    """A working correlation. A fit leaves it as it is; the results hold a copy.

    Attributes
    ----------
    dep_params : float, Series or None
        The estimated correlations, on ``results.cov_struct``.
    """

    def __init__(self) -> None:
        self.dep_params: Any = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def summary(self) -> str:
        """The correlations, in a sentence."""
        raise NotImplementedError


class Independence(CovStruct):
    """Each pair is weighted by its own variance alone. This is the default.

    The standard errors still allow for pairs that share a subject.
    """

    def summary(self) -> str:
        return "Pairs are weighted as if independent."


class Exchangeable(CovStruct):
    """Pairs that share a subject have one correlation.

    ``dep_params`` is that correlation. For directed data it is a Series:
    ``sender`` (the same left subject), ``receiver`` (the same right subject),
    ``sender_receiver`` (one row's left subject is the other's right) and
    ``reciprocal`` (the two directions of one pair); NaN if no rows are so related.
    """

    def summary(self) -> str:
        if self.dep_params is None:
            return "The correlation has not been estimated."
        if isinstance(self.dep_params, float):
            return f"Pairs that share a subject have correlation {self.dep_params:.3f}."
        parts = (f"{name} {value:.3f}" for name, value in self.dep_params.items())
        return f"Correlations: {', '.join(parts)}."
