"""Permutation tests of terms, and their shares of the fit."""

from .pair_results import PairResults


class TermMethods(PairResults):
    pass
