"""Reads sample metadata: QIIME's form, and tables from R and spreadsheets."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._messages import check_option, count, sample, suggestion
from .numbers import MISSING, Numbers, Values, looks_numeric, plain
from .source import MAX_BYTES, PathOrFile, Source
from .table import (
    WHITESPACE,
    Row,
    Table,
    cell_count,
    is_sample_id,
    is_total,
    unique_ids,
)

_TYPES = ("categorical", "numeric")
_INSDC = frozenset(
    ["not applicable", "missing", "not collected", "not provided", "restricted access"]
)
_SCHEMES = ("blank", "no-missing", "INSDC:missing")
# Beside numbers, None and - may well mean a dose of zero.
_MISSING_NUMBER = MISSING - {"None", "-", "--"}
_DIRECTIVE = re.compile(r"(?:^|\t) *#(?:q2|sk):(types|missing) *(?:\t|$)", re.I)
_BYTES_A_CELL = 64


def read_metadata(
    path: PathOrFile,
    *,
    id_column: str | None = None,
    types: Mapping[str, str] | None = None,
    na_values: str | Collection[Any] = (),
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skiprows: int | None = None,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Read a table with one row a sample.

    A column is numeric if all its cells are numbers, empty or ``NA``. In other
    columns only an empty cell is missing, so ``None`` and ``NA`` can be levels.

    Parameters
    ----------
    path : str, Path or open file
        Delimited text, gzipped or not.
    id_column : str, optional
        The column of ids. The default is one named like ``id`` or ``#SampleID``, or
        else the first.
    types : dict, optional
        ``"categorical"`` or ``"numeric"`` by column name. It overrides a
        ``#q2:types`` row.
    na_values : str or list of str
        More spellings of a missing value, in any column but the ids.
    sep, decimal, encoding, skiprows, max_bytes
        As in :func:`read_distance_matrix`.

    Returns
    -------
    DataFrame
        Indexed by the ids, as strings.
    """
    if decimal is not None:
        check_option("decimal", decimal, ".,")
    table = Table(Source(path, encoding, max_bytes), sep, skiprows)
    source = table.source
    header = table.header(
        lambda row: any(is_sample_id(c) or c == id_column for c in row.cells())
    )
    names = table.column_names(header)
    rows, directives = _read_rows(table, header, len(names))
    lines = [row.line for row in rows]
    padded = (row.cells() + [""] * (len(names) - row.filled) for row in rows)
    columns = list(zip(*padded, strict=False))[: len(names)]

    key = _id_position(source, names, columns, lines, id_column)
    ids = unique_ids(source, columns[key], lines).rename(names[key] or None)
    if is_total(ids[-1]):
        source.warn(
            f"the row {ids[-1]!r} was read as a sample. Drop it if it sums the others.",
            lines[-1],
        )
    kept = [
        k
        for k, name in enumerate(names)
        if k != key and (name or (k and any(columns[k])))
    ]
    unique_ids(source, [names[k] for k in kept], header.line, "column name")
    _check_header(table, header, [(names[k], columns[k]) for k in kept], names[key])
    for name, wanted in (types or {}).items():
        check_option(f"types[{name!r}]", wanted, _TYPES)
        if name not in names:
            raise source.error(
                f"types= names no column {name!r}.{suggestion(name, names)}"
            )
    spellings = [na_values] if isinstance(na_values, str) else na_values

    data = {}
    for k in kept:
        name, cells = names[k], columns[k]
        kind = (types or {}).get(name) or directives["types"].get(k)
        scheme = directives["missing"].get(k)
        missing = {"", *map(str, spellings)}
        if scheme == "INSDC:missing":
            missing |= _INSDC
        if kind != "categorical" and _is_r_missing(cells, rows):
            missing.add("NA")
        cells = tuple("" if cell in missing else cell for cell in cells)
        if scheme == "no-missing" and "" in cells:
            raise source.error(
                f"column {name!r} is declared no-missing but has no value here. Fill "
                "it in, or change the #q2:missing row.",
                lines[cells.index("")],
            )
        if kind == "numeric" or (not kind and _is_numeric(source, name, cells, lines)):
            data[name] = _to_numbers(table, decimal, name, cells, lines)
        else:
            if not kind:
                _check_spellings(source, name, cells, lines)
            data[name] = np.array([cell or np.nan for cell in cells], dtype=object)
    return pd.DataFrame(data, index=ids)


def _read_rows(
    table: Table, header: Row, width: int
) -> tuple[list[Row], dict[str, dict[int, str]]]:
    """The samples' rows, and what the #q2: rows say of each column."""
    source = table.source
    rows: list[Row] = []
    directives: dict[str, dict[int, str]] = {"types": {}, "missing": {}}
    for row in table.rows(header.line):
        match = _DIRECTIVE.search(row.text)
        if row.is_comment or match:
            if match:
                kind = match[1].lower()
                options = _TYPES if kind == "types" else _SCHEMES
                known = {option.lower(): option for option in options}
                for k, cell in enumerate(row.cells()):
                    if cell.lower() in known:
                        directives[kind][k] = known[cell.lower()]
                    elif cell and not cell.startswith("#"):
                        raise source.error(
                            f"{cell!r} is not one of {sample(options)}.", row.line
                        )
            continue
        # Under white space, nothing shows which cell a short row lacks.
        if row.filled > width or (row.filled < width and table.sep == WHITESPACE):
            raise table.ragged(row.line, row.filled, width, "cell")
        rows.append(row)
        source.check_size(_BYTES_A_CELL * width * len(rows), "the table", row.line)
    if not rows:
        raise source.error(
            "no samples follow the header. The file is cut short, or its ids start "
            "with #, which marks a comment.",
            header.line,
        )
    stored = [cell_count(row.text) for row in rows]
    if (
        len(rows) > 1
        and stored[-1] < width <= min(stored[:-1])
        and source.ends_mid_line
    ):
        raise table.ragged(rows[-1].line, stored[-1], width, "cell")
    return rows, directives


def _id_position(
    source: Source,
    names: list[str],
    columns: list[tuple[str, ...]],
    lines: list[int],
    wanted: str | None,
) -> int:
    if wanted is not None:
        if wanted not in names:
            raise source.error(
                f"id_column={wanted!r} is not one of {sample(names, 20)}."
                + suggestion(wanted, names)
            )
        return names.index(wanted)
    n = len(columns[0])
    # R and pandas write row numbers in an unnamed first column.
    numbered = any(columns[0] == tuple(map(str, range(k, n + k))) for k in (0, 1))
    if is_sample_id(names[0]) or (not names[0] and not numbered and any(columns[0])):
        return 0
    for k, name in enumerate(names):
        if is_sample_id(name) and len(set(columns[k])) == n:
            return k
    if len(set(columns[0])) < n and len(names) > 1:
        k = int(pd.Index(columns[0]).duplicated().argmax())
        raise source.error(
            f"the first column, {names[0]!r}, has the duplicate id {columns[0][k]!r}. "
            "Remove the repeat, or name the column of ids with id_column=.",
            lines[k],
        )
    return 0


def _check_header(
    table: Table, header: Row, columns: list[tuple[str, tuple[str, ...]]], id_name: str
) -> None:
    """Refuse a first row that is a sample like the others."""
    if is_sample_id(id_name) or not id_name or table.skiprows is not None:
        return
    like_data = [
        name in cells or (looks_numeric(name) and any(map(looks_numeric, cells)))
        for name, cells in columns
    ]
    if 2 * sum(like_data) > len(like_data):
        raise table.source.error(
            "this looks like a sample, not a header. Add a row of column names, or "
            f"pass skiprows={header.line - 1} if it is one.",
            header.line,
        )


def _is_r_missing(cells: tuple[str, ...], rows: list[Row]) -> bool:
    """R quotes every string, so a bare NA among quoted ones is missing."""
    return "NA" in cells and all(
        '"NA"' not in row.raw if cell == "NA" else f'"{cell}"' in row.raw or '"' in cell
        for cell, row in zip(cells, rows, strict=True)
    )


def _is_numeric(
    source: Source, name: str, cells: tuple[str, ...], lines: list[int]
) -> bool:
    distinct = set(cells) - _MISSING_NUMBER
    words = {cell for cell in distinct if not looks_numeric(cell)}
    # Codes such as 001, or too long for a float, would not survive as numbers.
    if any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in distinct):
        return False
    if not distinct:
        return set(cells) <= {"", "NA"}
    if words and len(distinct) >= 3 * len(words):
        odd = [k for k, cell in enumerate(cells) if cell in words]
        source.warn(
            f"column {name!r} was read as text, because of {count(len(odd), 'cell')} "
            f"among its numbers: {sample(dict.fromkeys(cells[k] for k in odd))}. List "
            "them in na_values= if they mean missing, or else pass "
            f"types={{{name!r}: 'categorical'}}.",
            lines[odd[0]],
        )
    return not words


def _check_spellings(
    source: Source, name: str, cells: tuple[str, ...], lines: list[int]
) -> None:
    """Gut beside gut would quietly become a group of its own."""
    levels = Counter(cells)
    if 2 * len(levels) > len(cells):  # free text
        return
    commonest: dict[str, str] = {}
    for level, _ in levels.most_common():
        key = plain(level).casefold().rstrip(".")
        # Short codes, such as the genotypes AA and Aa, differ on purpose.
        if len(key) > 2 and commonest.setdefault(key, level) != level:
            source.warn(
                f"column {name!r} has both {level!r} and {commonest[key]!r}. Spell "
                f"them alike, or pass types={{{name!r}: 'categorical'}} to keep both.",
                lines[cells.index(level)],
            )
            return


def _to_numbers(
    table: Table,
    decimal: str | None,
    name: str,
    cells: tuple[str, ...],
    lines: list[int],
) -> Any:
    advice = f"Column {name!r} is numeric: correct the cell, or list it in na_values=."
    numbers = Numbers(table, decimal, advice=advice, counts=_has_decimal_commas(table))
    values = numbers.parse_cells(list(map(Values, lines, cells)))
    whole = all(re.fullmatch(r"[-+]?\d{1,15}", plain(cell)) for cell in set(cells))
    return values.astype(np.int64) if whole else values


def _has_decimal_commas(table: Table) -> bool:
    return any(re.search(r"(^|\t)-?\d+,\d+(\t|$)", row.text) for row in table.head)
