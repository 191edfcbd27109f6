"""A few numbers that tell whether values are the same as before, up to rounding."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._typing import Floats

_filters = threading.RLock()


def digest(values: Any) -> Floats:
    """For each column: its size, and two sums in which the rows differ in weight."""
    columns = np.asarray(values, float).reshape(len(values), -1)
    # On this scale no one value hides the others.
    columns = np.nan_to_num(np.arcsinh(columns), nan=0.3, posinf=0.5, neginf=0.7)
    turns = np.arange(1.0, len(columns) + 1)
    sums = [np.cos(turns) @ columns, np.sin(turns) @ columns]
    return np.array([np.abs(columns).sum(axis=0), *sums])


def agree(before: Floats, now: Floats) -> bool:
    if before.shape != now.shape:
        return False
    return bool((np.abs(before - now) <= 2e-7 * before[0]).all())


@contextmanager
def quietly() -> Iterator[None]:
    """For work that repeats what the user has already been warned of."""
    with _filters, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield
