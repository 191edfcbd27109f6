"""What a factor of a subject table must learn from the pairs: state, shape, levels."""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._limits import check_bytes
from .._messages import sample, warn
from .._typing import Ints
from .assembly import Subjects
from .calls import cell_levels
from .factors import Factor
from .levels import Coded, is_numeric, observed_levels, unboxed
from .symmetry import Pairs

_MOST_LEVELS = 2000


def _is_row_by_row(subjects: Subjects, factor: Factor, i: Ints, j: Ints) -> bool:
    """Whether a pair's value is the same whichever other pairs are there."""
    whole = np.asarray(unboxed(subjects.value(factor, i, j)))
    half = (len(i) + 1) // 2
    for rows in (slice(half), slice(half - 1, None), slice(1), slice(-1, None)):
        part = np.asarray(unboxed(subjects.value(factor, i[rows], j[rows])))
        if part.shape != whole[rows].shape:
            return False
        if is_numeric(part) and is_numeric(whole):
            size = np.abs(whole[np.isfinite(whole)]).max(initial=0)
            if not np.allclose(part, whole[rows], 1e-9, 1e-12 * size, equal_nan=True):
                return False
        elif not (pd.isna(part) | (part == whole[rows])).all():
            return False
    return True


def learn_form(subjects: Subjects, factor: Factor, pairs: Pairs, n_pairs: int) -> Any:
    """Fit its transforms and find its columns. Returns its value on some pairs, or
    None if it is plain numbers that the kernel makes."""
    if factor.call is not None:
        factor.suffixes = factor.call.suffixes
    if not (factor.needs_tile or factor.boxed):
        return None
    expression = factor.expression
    streams = ("Center", "Standardize")
    if any(type(t).__name__ not in streams for t in expression.transforms.values()):
        check_bytes(
            32.0 * n_pairs,
            f"Placing the knots of {factor.name}, which keeps a value for each pair,",
            "Put the spline inside the operator, or use fewer pairs",
        )
    for i, j in islice(pairs(), 1):
        expression.learn(lambda: (subjects.inputs(factor, *ij) for ij in pairs()))
        if not _is_row_by_row(subjects, factor, i, j):
            raise ValueError(
                f"The value of {factor.name} for one pair depends on the other pairs, "
                "and pairs are evaluated a tile at a time. Use center() or "
                "standardize(), write the constant as a number, or compute the matrix "
                "first and pass it in pairwise=."
            )
        value = subjects.value(factor, i, j)
        if np.ndim(unboxed(value)) == 2 and value.shape[1] > 1:
            factor.suffixes = [f"[{k}]" for k in range(value.shape[1])]
        return value
    raise no_pairs()


def no_pairs() -> ValueError:
    return ValueError(
        "No pair is left to fit. Check where=, and whether a matrix is all NaN."
    )


def _scan_levels(
    subjects: Subjects, factor: Factor, pairs: Pairs, possible: list[Any] | None
) -> list[Any]:
    seen: set[Any] = set()
    for i, j in pairs():
        seen.update(observed_levels(unboxed(subjects.value(factor, i, j)), factor.name))
        if possible is not None and len(seen) == len(possible):
            break
        if len(seen) > _MOST_LEVELS:
            raise ValueError(
                f"{factor.name} has over {_MOST_LEVELS:,} levels. Keep it numeric."
            )
    return [level for level in possible if level in seen] if possible else list(seen)


def learn_levels(
    subjects: Subjects, factor: Factor, sample_value: Any, pairs: Pairs, has_all: bool
) -> None:
    """Set the levels that occur among the pairs in use; warn of empty cells."""
    call, data = factor.call, unboxed(sample_value)
    possible = call.categories if call is not None else None
    if isinstance(getattr(data, "dtype", None), pd.CategoricalDtype):
        possible = list(data.dtype.categories)
    elif is_numeric(data, bools=True) and not is_numeric(data):
        possible = [False, True]
    if call is None or not has_all:
        seen = _scan_levels(subjects, factor, pairs, possible)
    elif call.operator == "pair":
        sizes = np.bincount(subjects.operands[call.code])
        cells = zip(call.categories, cell_levels(len(sizes)), strict=True)
        seen = [label for label, (a, b) in cells if a != b or sizes[a] > 1]
    else:
        seen = call.categories
    declared = getattr(sample_value, "levels", None)
    order = possible if declared is None else declared
    factor.levels = observed_levels(
        Coded(np.fromiter(seen, object), None, order), factor.name
    )
    if len(factor.levels) < len(seen):
        raise ValueError(
            f"The levels= of {factor.name} lack "
            f"{sample(v for v in seen if v not in factor.levels)}."
        )
    if (
        call is not None
        and call.operator == "pair"
        and len(seen) < len(call.categories)
    ):
        warn(
            f"{factor.name} has no pair in the cell "
            f"{sample(c for c in call.categories if c not in seen)}, so the model "
            "leaves it out. A level with one subject has no pair within it, and "
            "where= or missing values can empty others. Merge or drop rare levels."
        )
