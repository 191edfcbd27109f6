"""The members that a user of GEE expects of the model."""

from .base import NamedModel


class GEEModelMembers(NamedModel):
    pass
