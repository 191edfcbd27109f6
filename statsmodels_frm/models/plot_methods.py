"""Plots of a fitted model."""

from .pair_results import PairResults


class PlotMethods(PairResults):
    pass
