"""Saving and loading. docs/saving.rst describes the format.

The models import `hooks` and `inputs`; the other modules build on the models.
"""
