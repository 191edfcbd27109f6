"""A fit beside those with other working variances or correlations."""

from .pair_results import PairResults


class ComparisonMethods(PairResults):
    pass
