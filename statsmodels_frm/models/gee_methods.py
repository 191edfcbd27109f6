"""The members that a user of GEEResults expects."""

from .pair_results import PairResults


class GEEMethods(PairResults):
    pass
