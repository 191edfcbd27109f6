"""mothur's column form: one pair a line, as ``id1 id2 value``."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._messages import count, sample
from .._typing import Array, Floats
from ..pairs.matrix import PairMatrix, pair_at
from .numbers import Numbers, Values, is_value, parse_in_threads
from .square import check_subjects, differ
from .table import WHITESPACE, Row, Table

_CHUNK = 2**22  # characters; each chunk looks up its ids anew


def pair_cells(table: Table, row: Row) -> list[str]:
    cells = row.cells()
    if table.sep == "\t" and len(cells) == 2:  # mothur mixes tabs and spaces
        words = row.text.split()
        cells = words if len(words) == 3 else cells
    return cells[: max(3, row.filled)] if len(cells) > 3 and row.filled > 2 else cells


def read_pair_list(table: Table, decimal: str | None) -> PairMatrix:
    numbers = Numbers(table, decimal)
    after = _last_line_above_pairs(table)
    positions: dict[str, int] = {}
    parts: list[tuple[Array, Array, Floats]] = []
    size = 0

    def try_quickly(run: tuple[int, str]) -> tuple[int, str, pd.DataFrame | None]:
        first, chunk = run
        # The chunk starts with titles and a header, if the file has them.
        skipped = max(after - first + 1, 0)
        chunk = "".join(chunk.split("\n", skipped)[skipped:])
        first += skipped
        return (
            first,
            chunk,
            None if decimal == "," else _parse_clean(table, chunk, first),
        )

    runs = table.source.chunks(_CHUNK)
    for first, chunk, frame in parse_in_threads(try_quickly, runs):
        if frame is None:
            rows = table.split(enumerate(chunk.split("\n"), first))
            frame = _parse_rows(table, rows, numbers, not chunk.endswith("\n"))
        pairs = _number_ids(frame, positions)
        parts.append((frame.index.to_numpy(), pairs, frame[2].to_numpy(np.float64)))
        size += 24 * len(frame)
        table.source.check_size(size, "the list of pairs")
        check_subjects(table, len(positions))
    if len(positions) < 2:
        raise table.source.error("a distance matrix needs two or more subjects.")
    lines_, pairs, values = map(np.concatenate, zip(*parts, strict=True))
    if np.isnan(values).all():
        raise table.source.error("the third column has no values.")
    if "" in positions:
        line = lines_[(pairs == positions[""]).any(axis=1)][0]
        raise table.source.error("an empty id. Fill it in.", line)
    return _assemble(table, pd.Index(list(positions)), lines_, pairs, values)


def _number_ids(frame: pd.DataFrame, positions: dict[str, int]) -> Array:
    """Each pair's two positions. New ids join `positions` in order of appearance."""
    codes, names = pd.factorize(np.column_stack([frame[0], frame[1]]).ravel())
    known = [positions.setdefault(name.strip(), len(positions)) for name in names]
    return np.array(known, np.int32)[codes].reshape(-1, 2)


def _last_line_above_pairs(table: Table) -> int:
    """Titles and a header are skipped, but not a faulty pair."""
    for row in table.head:
        cells = pair_cells(table, row)
        if len(cells) == 3 and is_value(cells[2]) and cells[2] and not row.is_comment:
            return row.line - 1
        later = (pair_cells(table, r)[:2] for r in table.head if r.line > row.line)
        if any(cells[0] in ids for ids in later):
            return row.line - 1
    return 0


def _parse_clean(table: Table, chunk: str, first: int) -> pd.DataFrame | None:
    """A run of lines by pandas alone, or None if any of them needs a closer look."""
    if '"' in chunk or "#" in chunk:
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(chunk.encode()),
            sep=r"\s+" if table.sep == WHITESPACE else table.sep,
            header=None,
            # Not "category", which may turn the id 001 into the number 1.
            dtype={0: object, 1: object, 2: np.float64},
            low_memory=False,
            na_filter=False,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
        )
    except ValueError:
        return None
    if frame.shape[1] != 3 or not np.isfinite(frame[2]).all():
        return None
    return frame.set_axis(frame.index + first)


def _parse_rows(
    table: Table, rows: Iterable[Row], numbers: Numbers, unfinished: bool
) -> pd.DataFrame:
    lines, pairs, texts = [], [], []
    for row in rows:
        cells = pair_cells(table, row)
        if row.is_comment and (len(cells) != 3 or cells[0] == "#"):
            continue
        if len(cells) < 3 or any(cells[3:]):
            raise table.ragged(row.line, len(cells), 3, "cell")
        lines.append(row.line)
        pairs.append(cells[:2])
        texts.append(Values(row.line, cells[2]))
    if texts and not texts[-1].text and unfinished:
        raise table.ragged(lines[-1], 2, 3, "cell")
    frame = pd.DataFrame(pairs, np.array(lines, np.int64), [0, 1], dtype=object)
    frame[2] = numbers.parse_cells(texts)
    return frame


def _assemble(
    table: Table, ids: pd.Index, lines: Array, pairs: Array, values: Floats
) -> PairMatrix:
    n = len(ids)
    total = n * (n - 1) // 2
    i = np.minimum(pairs[:, 0], pairs[:, 1]).astype(np.int64)
    j = np.maximum(pairs[:, 0], pairs[:, 1])
    # The diagonal is kept after the pairs.
    slots = np.where(i == j, total + i, i * (2 * n - i - 3) // 2 + j - 1)
    stored = np.full(total + n, np.nan)
    stored[slots] = values
    clashes = np.flatnonzero(differ(stored[slots], values))
    if len(clashes):
        k = clashes[0]
        other = np.flatnonzero(slots == slots[k])[-1]
        raise table.source.error(
            f"the pair {sample(ids[pairs[k]])} is {values[k]:.10g} here and "
            f"{values[other]:.10g} on line {lines[other]}. Remove one. For directed or "
            "repeated pairs, read the file with pandas and fit with pairs=.",
            lines[k],
        )
    listed = np.zeros(total + n, bool)
    listed[slots] = True
    if absent := total - np.count_nonzero(listed[:total]):
        first = ids[list(pair_at(int(np.argmin(listed)), n))]
        table.source.warn(
            f"the file lacks {absent:,} of {count(total, 'pair')}, such as "
            f"{sample(first)}; its largest value is {np.fmax.reduce(values):g}. It "
            "was probably cut off at a threshold, or cut short. Absent pairs are NaN, "
            "but they are not missing at random, so a fit would be biased. Compute "
            "the distances again without a cutoff."
        )
    diagonal = np.nan_to_num(stored[total:])
    return PairMatrix(
        stored[:total], ids, diagonal=diagonal if diagonal.any() else None
    )
