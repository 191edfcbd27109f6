"""Cell means and tests for a pair() factor."""

from .pair_results import PairResults


class DistanceMethods(PairResults):
    pass
