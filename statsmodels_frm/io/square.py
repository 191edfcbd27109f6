"""From rows of numbers, in any square or triangular layout, to a PairMatrix."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from .._messages import count, sample
from .._typing import Bools, Floats, Ints
from ..pairs.matrix import PairMatrix, pair_at
from .numbers import Numbers, Values
from .table import Table


def differ(a: Floats, b: Floats) -> Bools:
    """Where two copies of the same values differ by more than printing explains."""
    unequal = a != b
    a, b = a[unequal], b[unequal]
    present = abs(a[~np.isnan(a)])
    typical = np.median(present) if len(present) else 0.0
    unequal[unequal] = ~np.isclose(a, b, 1e-5, 1e-5 * typical, equal_nan=True)
    return unequal


class MatrixRows:
    """The parsed rows of a matrix, before their layout is known."""

    def __init__(self, table: Table, decimal: str | None, rows: Iterable[Values]):
        self.table = table
        self.lines: list[int] = []
        self._trailing: list[int] = []  # empty cells at the end of each row
        self.values = Numbers(table, decimal).parse(self._noting(rows))
        self.filled = [
            len(v) - k for v, k in zip(self.values, self._trailing, strict=True)
        ]

    def _noting(self, rows: Iterable[Values]) -> Iterator[Values]:
        for row in rows:
            text = row.text.rstrip()
            self.lines.append(row.line)
            self._trailing.append(row.text.count("\t", len(text)) + (not text))
            check_subjects(self.table, len(self.lines), row.line)
            yield row

    def add_empty_first_row(self) -> None:
        self.lines.insert(0, self.lines[0])
        self.filled.insert(0, 0)
        self.values.insert(0, np.empty(0))

    def check_count(self, expected: int, reason: str) -> None:
        found = len(self.lines)
        if found < expected:
            raise self.table.source.error(
                f"the file ends after {count(found, 'row')}, but {reason}. It is cut "
                "short, or is not a square matrix; for a table of counts, use "
                "read_feature_table.",
                self.lines[-1] if found else None,
            )
        if found > expected:
            raise self.table.source.error(
                f"there are {count(found, 'row')}, but {reason}, so the matrix is not "
                "square. Remove what follows it; for a table of counts, use "
                "read_feature_table.",
                self.lines[expected],
            )

    def to_matrix(
        self, ids: pd.Index, triangle: str | None, columns: Ints | None = None
    ) -> PairMatrix:
        """`columns` says which of the file's columns belongs to each row."""
        n = len(ids)
        if n < 2:
            raise self.table.source.error(
                "a distance matrix needs two or more subjects. If the file has them, "
                "pass sep= or format=."
            )
        square = self._square(n)
        if columns is not None:
            square = square[:, columns]
        upper = np.concatenate([square[i, i + 1 :] for i in range(n)])
        lower = np.concatenate([square[i + 1 :, i] for i in range(n)])
        if triangle is None:
            triangle = _only_triangle(upper, lower)
        if triangle is None:
            self._check_symmetric(upper, lower, ids)
        condensed = lower if triangle == "lower" else upper
        if np.isnan(condensed).all():
            raise self.table.source.error(
                f"the {triangle + ' triangle' if triangle else 'matrix'} has no values."
            )
        diagonal = np.nan_to_num(square.diagonal())
        scale = max(np.fmax.reduce(condensed), -np.fmin.reduce(condensed))
        self._check_diagonal(diagonal, scale)
        return PairMatrix(condensed, ids, diagonal=diagonal if diagonal.any() else None)

    def _check_diagonal(self, diagonal: Floats, scale: float) -> None:
        if np.ptp(diagonal) > 1e-5 * scale and not is_kinship(self.table):
            i = int(np.argmax(abs(diagonal - np.median(diagonal))))
            self.table.source.warn(
                f"the diagonal varies, and is {diagonal[i]:g} here. That is right for "
                "covariances or kinship; distances would have rows out of place. "
                "Check the result's to_frame().",
                self.lines[i],
            )

    def _square(self, n: int) -> Floats:
        starts, lengths = self._layout(n)
        square = np.full((n, n), np.nan)
        for i in reversed(range(n)):
            values = self.values.pop()[: lengths[i]]
            square[i, starts[i] : starts[i] + len(values)] = values
        return square

    def _layout(self, n: int) -> tuple[Ints, Ints]:
        """Each row's first column and length, in the layout that most rows fit."""
        i, zero = np.arange(n), np.zeros(n, np.int64)
        filled = np.array(self.filled)
        stored = np.array([len(values) for values in self.values])
        layouts = [
            (zero, zero + n),
            (zero, i),
            (zero, i + 1),
            (i + 1, n - 1 - i),
            (i, n - i),
        ]
        # Only rows of full length may end in empty cells, or a lost value would shift
        # the rest. The last row of an upper triangle is empty, padded or not.
        fits = [filled == lengths for _, lengths in layouts]
        fits[0] = (filled <= n) & (stored >= n)
        fits[0][-1] |= filled[-1] == 0 and np.isnan(self.values[-2][: n - 1]).all()
        best = max(range(len(fits)), key=lambda k: fits[k].sum())
        if not fits[best].all():
            row = int(np.argmin(fits[best]))
            expected = int(layouts[best][1][row])
            raise self.table.ragged(self.lines[row], filled[row], expected, "value")
        return layouts[best]

    def _check_symmetric(self, upper: Floats, lower: Floats, ids: pd.Index) -> None:
        wrong = np.flatnonzero(differ(upper, lower))
        if len(wrong):
            first = wrong[0]
            i, j = pair_at(first, len(ids))
            raise self.table.source.error(
                f"the matrix is not symmetric in {count(len(wrong), 'pair')}: "
                f"{sample(ids[[i, j]])} is {upper[first]:.10g} here and "
                f"{lower[first]:.10g} on line {self.lines[j]}. To use one half, pass "
                "triangle='lower' or 'upper'. For directed data, read the file with "
                "pandas and fit with directed=True.",
                self.lines[i],
            )


def check_subjects(table: Table, n: int, line: int | None = None) -> None:
    table.source.check_size(8 * n * n, f"a matrix of {count(n, 'subject')}", line)


def is_kinship(table: Table) -> bool:
    """Whether the file has PLINK's or GCTA's name for a matrix of relatedness."""
    return bool(re.search(r"\.(rel|grm)\b", table.source.name.lower()))


def _only_triangle(upper: Floats, lower: Floats) -> str | None:
    """The half that holds the values, if the other is empty or all zeros."""
    for is_blank in np.isnan, lambda half: half == 0:
        no_upper, no_lower = is_blank(upper).all(), is_blank(lower).all()
        if no_upper != no_lower:
            return "lower" if no_upper else "upper"
    return None
