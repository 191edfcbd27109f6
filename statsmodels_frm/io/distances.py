"""Reads a distance matrix in the forms that QIIME, mothur, PLINK and R write."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._messages import check_option, count, sample
from ..pairs.matrix import PairMatrix
from .numbers import Values, is_value, looks_numeric
from .pair_list import pair_cells, read_pair_list
from .source import MAX_BYTES, PathOrFile, Source
from .square import MatrixRows, check_subjects, is_kinship
from .table import WHITESPACE, Row, Table, cell_count, unique_ids

_FORMATS = ("labelled", "phylip", "columns", "plink")


def read_distance_matrix(
    path: PathOrFile,
    *,
    format: str | None = None,
    ids: str | os.PathLike[str] | Iterable[Any] | None = None,
    triangle: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skiprows: int | None = None,
    max_bytes: int = MAX_BYTES,
) -> PairMatrix:
    """Read a symmetric matrix of distances, or of similarities.

    Values are returned as the file has them, and ids as strings. The keywords are
    needed only where a file is ambiguous; the error then names the one to pass.

    Parameters
    ----------
    path : str, Path or open file
        Text, gzipped or not, or a QIIME 2 ``.qza``.
    format : {"labelled", "phylip", "columns", "plink"}, optional
        A matrix with ids in its header; one that starts with its size; mothur's
        ``id1 id2 value``; or bare numbers. Detected by default.
    ids : path or sequence, optional
        The ids of a matrix of bare numbers. The default is the ``.id`` file beside it.
    triangle : {"lower", "upper"}, optional
        Use this half only. By default the halves must agree, or one be empty.
    sep : str, optional
        The separator; ``" "`` means any run of white space.
    decimal : {".", ","}, optional
        The decimal mark. If it is given, the other mark groups thousands.
    encoding : str, optional
        The code page of a file that is not Unicode.
    skiprows : int, optional
        The number of lines above the matrix.
    max_bytes : int
        The limit on the unpacked file, and on the matrix at 8 bytes a cell: 4 GiB.

    Returns
    -------
    PairMatrix
        A missing or absent pair is NaN.
    """
    if format is not None:
        check_option("format", format, _FORMATS)
    if triangle is not None:
        check_option("triangle", triangle, ("lower", "upper"))
    table = Table(Source(path, encoding, max_bytes, "DistanceMatrix"), sep, skiprows)
    if format is None:
        format = "plink" if ids is not None else _guess_format(table)
    if ids is not None and format != "plink":
        raise ValueError(f"ids= is for bare numbers; format={format!r} has its own.")
    if format == "columns":
        if triangle is not None:
            raise table.source.error("triangle= does not apply to a list of pairs.")
        return read_pair_list(table, decimal)
    if format == "plink":
        return _read_plink(table, ids, decimal, triangle)
    read = _read_phylip if format == "phylip" else _read_labelled
    return read(table, decimal, triangle)


def _is_note(row: Row) -> bool:
    """A comment, as opposed to a row whose id starts with #."""
    return row.is_comment and (row.filled == 1 or row.raw.startswith("# "))


def _head(table: Table) -> list[Row]:
    return [row for row in table.head if not _is_note(row)] or table.head


def _guess_format(table: Table) -> str:
    head = _head(table)
    bare = all(is_value(cell) for row in head for cell in row.cells()[:20])
    if _header(table) is not None:
        return "labelled"
    if bare and _id_file(table) is not None:
        return "plink"
    if start := _size_row(table):
        # Without its ids, PLINK's triangle of whole numbers starts as PHYLIP does.
        steps = bare and all(row.filled == k for k, row in enumerate(head, 1))
        has_diagonal = (
            not head[1].filled_cells()[-1].strip("0.,") and int(start.text) > 1
        )
        return "plink" if steps and not has_diagonal else "phylip"
    rows = [pair_cells(table, row) for row in head]
    triples = [cells for cells in rows if len(cells) == 3 and is_value(cells[2])]
    if 2 * len(triples) > len(rows) or (triples and len(rows) == 2):
        if any(not is_value(cells[1]) for cells in triples):
            return "columns"
        whole = all(cell.isdigit() for cells in triples for cell in cells[:2])
        if len(triples) > 3 and (whole or not bare):
            return "columns"
        if whole and bare:
            raise table.source.error(
                "these numbers may be a list of pairs or a matrix without labels. Pass "
                "format='columns', or ids= for a matrix.",
                head[0].line,
            )
    return "plink" if bare else "labelled"


def _r_name(name: str) -> str:
    """What R's read.table makes of a column's name."""
    valid = re.sub(r"[^\w.]", ".", name)
    return valid if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X" + valid


def _header(table: Table) -> Row | None:
    """The row that names the rows below it, if there is one."""
    head = _head(table)
    for k, row in enumerate(head[:20]):
        names, below = set(row.cells()) - {""}, head[k + 1 : k + 6]
        labels = [other.split_label()[0] for other in below]
        named = {label for label in labels if {label, _r_name(label)} & names}
        if len(named) < max(2, len(labels) - 1):
            continue
        every_label = sorted(other.split_label()[0] for other in head[k + 1 :])
        if every_label == sorted(row.filled_cells()):
            return row
        # Among bare numbers, or in a list of pairs, a row can do so by chance.
        corner = row.split_label()[0]
        three_wide = all(len(pair_cells(table, r)) == 3 for r in (row, below[0]))
        is_pair = three_wide and row.filled == below[-1].filled == 3 and corner
        if is_pair and (len(labels) > 2 or corner in labels) and below[0].filled == 3:
            continue
        if looks_numeric(corner) and corner != labels[0]:
            continue
        numeric = all(map(looks_numeric, names)) and corner
        if numeric and (row.filled != below[-1].filled - 1 or len(names) < row.filled):
            continue
        return row
    return None


def _read_labelled(
    table: Table, decimal: str | None, triangle: str | None
) -> PairMatrix:
    source = table.source
    named = _header(table)
    header = named or _widest_start(table)
    names = header.filled_cells()
    below = [row for row in _head(table) if row.line > header.line]
    if not below:
        raise source.error(
            "no rows follow the header; the file is cut short.", header.line
        )
    labels: list[str] = []

    def labelled(after: int) -> Iterator[Values]:
        for row in table.rows(after):
            if not _is_note(row):
                label, body = row.split_label()
                labels.append(label)
                yield Values(row.line, body)

    starts_with_id = names[0] and not is_value(names[0])
    if not named and starts_with_id and all(map(is_value, names[1:])):  # no header
        rows = MatrixRows(table, decimal, labelled(header.line - 1))
        return rows.to_matrix(unique_ids(source, labels, rows.lines), triangle)
    check_subjects(table, len(names) - 1, header.line)
    first = below[0].split_label()[0]
    if not named and names[0] and is_value(first):  # no ids down the side
        cells = (Values(r.line, r.text) for r in table.rows(header.line))
        rows = MatrixRows(table, decimal, cells)
        rows.check_count(len(names), f"the header has {count(len(names), 'id')}")
        return rows.to_matrix(unique_ids(source, names, header.line), triangle)

    rows = MatrixRows(table, decimal, labelled(header.line))
    ids = unique_ids(source, labels, rows.lines)
    as_r_has_them = [_r_name(label) for label in labels]
    # R's write.table has no corner, so its header starts with an id.
    has_corner = names[0] not in (*labels, *as_r_has_them) or len(names) > len(ids)
    if names[0] in (first, _r_name(first)) and names[0] not in names[1:]:
        has_corner = False
    names = names[has_corner:]
    rows.check_count(
        len(names), f"the header on line {header.line} has {count(len(names), 'id')}"
    )
    if names in (labels, as_r_has_them):
        return rows.to_matrix(ids, triangle)
    columns = unique_ids(source, names, header.line).get_indexer(ids)
    if (columns < 0).any():
        raise source.error(
            f"rows and columns have different ids: {sample(ids[columns < 0])} in the "
            f"rows only, and {sample(n for n in names if n not in ids)} in the header "
            "only. Make them agree, or pass skiprows= if that line is not the header.",
            rows.lines[int(np.argmin(columns))],
        )
    return rows.to_matrix(ids, triangle, columns)


def _widest_start(table: Table) -> Row:
    """The first row below any title, in a matrix whose header does not show itself."""
    head = _head(table)
    if table.skiprows is None:
        for row, below in pairwise(head):
            starts_triangle = below.filled == row.filled + 1 and is_value(
                below.filled_cells()[-1]
            )
            if row.filled > 2 or row.filled >= head[-1].filled or starts_triangle:
                return row
    return head[0]


def _size_row(table: Table) -> Row | None:
    """PHYLIP's first line, which holds the number of subjects alone."""
    head = _head(table)
    for row in head[:-1]:
        words = row.text.split()
        if len(words) == 1 and re.fullmatch(r"[0-9]{1,30}", words[0]):
            return row
        if len(words) > 1 and all(map(looks_numeric, words[1:3])) and row.filled > 2:
            break
    return None


def _read_phylip(table: Table, decimal: str | None, triangle: str | None) -> PairMatrix:
    start = _size_row(table)
    if start is None:
        raise table.source.error(
            "PHYLIP starts with the number of subjects on a line of its own, and rows "
            "follow it. Check format=.",
            table.head[0].line,
        )
    n = int(start.text)
    check_subjects(table, n, start.line)
    labels: list[str] = []
    rows = MatrixRows(table, decimal, _phylip_rows(table, start, n, labels))
    rows.check_count(n, f"line {start.line} announces {n:,}")
    return rows.to_matrix(unique_ids(table.source, labels, rows.lines), triangle)


def _phylip_rows(
    table: Table, start: Row, n: int, labels: list[str]
) -> Iterator[Values]:
    """Each subject's values, joined where they wrap. Fills `labels`."""
    pieces: list[str] = []
    line = found = first_length = indent = 0
    for row in table.rows(start.line):
        if _is_note(row):
            continue
        words = row.text.split(None, 1)
        margin = len(row.raw) - len(row.raw.lstrip())
        if len(labels) == 1:
            # Nothing yet says how long a row is, so the line itself must tell.
            is_fraction = "." in words[0] and not looks_numeric(labels[0])
            wraps = 0 < found < n and (margin > indent or is_fraction)
        else:
            i = len(labels) - 1
            length = {0: i, 1: i + 1, n - 1: n - 1 - i}.get(first_length, n)
            wraps = found < length if labels else False
        if wraps and looks_numeric(words[0]):
            body = "\t".join(row.text.split())
        else:
            if labels:
                yield Values(line, "\t".join(pieces))
            first_length = found if len(labels) == 1 else first_length
            label, body = _phylip_label(table, row)
            labels.append(label)
            pieces, line, found, indent = [], row.line, 0, margin
        if body:
            pieces.append(body)
            found += cell_count(body)
    if labels:
        yield Values(line, "\t".join(pieces))


def _phylip_label(table: Table, row: Row) -> tuple[str, str]:
    label, body = row.split_label()
    if table.sep == WHITESPACE and '"' not in row.raw:
        # Strict PHYLIP gives a name ten columns, so it may hold spaces.
        second = body.partition("\t")[0]
        if (
            second
            and not is_value(second)
            and row.raw[9:11].count(" ") + (len(row.raw) <= 10)
        ):
            label, body = row.raw[:10].strip(), row.raw[10:]
    if " " in body:
        body = "\t".join(body.split())
    return label, body.rstrip()


def _id_file(table: Table) -> Path | None:
    path = table.source.path
    if path is None:
        return None
    unpacked = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    names = [f"{p}{suffix}" for p in (unpacked, path) for suffix in (".id", ".ID")]
    return next((Path(name) for name in names if os.path.isfile(name)), None)


def _read_plink(
    table: Table, given: Any, decimal: str | None, triangle: str | None
) -> PairMatrix:
    source = table.source
    if given is None:
        given = _id_file(table)
    if given is None:
        raise source.error(
            "the matrix has no labels, and there is no "
            f"{source.name.removesuffix('.gz')}.id beside it. Pass ids=, a list or the "
            "path of PLINK's id file."
        )
    if isinstance(given, str | os.PathLike):
        ids = _plink_ids(Source(given, source.encoding, source.max_bytes))
    else:
        ids = pd.Index([str(name) for name in given])
    n = len(ids)
    check_subjects(table, n)
    cells = (Values(r.line, r.text) for r in table.rows() if not r.is_comment)
    rows = MatrixRows(table, decimal, cells)
    if rows.filled[:1] == [1] and len(rows.values[-1]) >= len(rows.lines):
        # A triangle with a diagonal, less its last row, looks like one without.
        ends = {row[k - 1] for row, k in zip(rows.values, rows.filled, strict=True)}
        is_diagonal = ends in ({0.0}, {1.0}) and (
            len(rows.lines) > 2 or n == len(rows.lines)
        )
        if not (is_diagonal or is_kinship(table)):
            rows.check_count(n - 1, f"the triangle of {count(n, 'id')} has {n - 1:,}")
            rows.add_empty_first_row()
    rows.check_count(n, f"there are {count(n, 'id')}")
    return rows.to_matrix(ids, triangle)


def _plink_ids(source: Source) -> pd.Index:
    """Individual ids, joined to their family ids only if they repeat."""
    rows = [(line, text.split()) for line, text in source.lines() if text.strip()]
    column = None
    if rows and rows[0][1][0] in ("#FID", "#IID", "FID", "IID"):  # PLINK 2
        column = int("FID" in rows.pop(0)[1][0])
    if not rows:
        raise source.error("the file has no ids. Check the step that wrote it.")
    width = len(rows[0][1])
    for line, words in rows:
        if len(words) != width or (column is None and width > 2):
            raise source.error(
                "each line should hold a family id and an individual id, or each an "
                "id alone. Correct the file, or pass a list as ids=.",
                line,
            )
    column = width - 1 if column is None else min(column, width - 1)
    names = [words[column] for _, words in rows]
    if len(set(names)) < len(names):
        names = ["_".join(words) for _, words in rows]
    return unique_ids(source, names, [line for line, _ in rows])
