"""The members that a user of GEEResults expects."""

from .prediction import PredictionMethods


class GEEMethods(PredictionMethods):
    pass
