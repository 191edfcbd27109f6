"""Reads a table of counts or abundances, in either orientation."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from .._messages import check_option, sample, suggestion
from .biom import is_biom, read_biom
from .numbers import Numbers, Values, is_value
from .source import MAX_BYTES, PathOrFile, Source
from .table import Row, Table, cell_count, is_sample_id, is_total, unique_ids

_FEATURE_HEADER = re.compile(
    r"#?\s*(z?otus?|asvs?|features?|taxon|taxa|taxonomy|species|genus|genes?|clade"
    r"|pathway|sequence)([-_. ]?(id|name)s?)?",
    re.I,
)
_SAMPLE_HEADER = re.compile(r"#?(sample|site|plot|subject)s?([-_. ]?id)?", re.I)
_ANNOTATION = re.compile(
    r"taxonomy|taxon|consensus[ ._]?lineage|lineage|confidence|sequence|domain|kingdom"
    r"|phylum|class|order|family|genus|species",
    re.I,
)
_FEATURE_ID = re.compile(
    r"(z?otu|asv|feature|taxon|denovo|species|sp)[-_. ]?\d+|[0-9a-f]{32}|[acgt]{40,}"
    r"|[dkpcofgs]__.*",
    re.I,
)
_SAMPLE_ID = re.compile(r"(sample|site|plot|subject)[-_. ]?\d+|[sed]rr\d{5,}", re.I)
_MOTHUR_SHARED = re.compile(r"label\tgroup\tnum[a-z]+\t", re.I)


def read_feature_table(
    path: PathOrFile,
    *,
    samples: str | None = None,
    drop_columns: str | Collection[str] = (),
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skiprows: int | None = None,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Read a table of counts or abundances.

    Parameters
    ----------
    path : str, Path or open file
        Delimited text (BIOM's TSV and mothur's shared file too), BIOM as JSON or
        HDF5, or a QIIME 2 ``.qza``. HDF5, which a ``.qza`` holds, needs h5py.
    samples : {"rows", "columns"}, optional
        Where a text file has its samples. It is needed if the header and the ids do
        not tell.
    drop_columns : str or list of str
        Columns of a text file to leave out. Taxonomy columns are left out anyway.
    sep, decimal, encoding, skiprows, max_bytes
        As in :func:`read_distance_matrix`.

    Returns
    -------
    DataFrame
        Floats, with one row a sample and one column a feature, labelled by strings.
        An empty or ``NA`` cell is NaN.
    """
    if samples is not None:
        check_option("samples", samples, ("rows", "columns"))
    dropped = [drop_columns] if isinstance(drop_columns, str) else list(drop_columns)
    source = Source(path, encoding, max_bytes, "FeatureTable")
    if is_biom(source):
        if dropped:
            raise source.error("drop_columns= applies to text tables, not to BIOM.")
        return read_biom(source)
    table = Table(source, sep, skiprows)
    header = table.header(_names_an_axis)
    names = table.column_names(header)
    for name in dropped:
        if name not in names:
            raise source.error(
                f"drop_columns= names no column {name!r}.{suggestion(name, names)}"
            )
    shared = bool(_MOTHUR_SHARED.match("\t".join(names[:4])))
    key = 1 if shared else _label_position(table, header, names)
    notes = _annotations(table, header, names)
    kept = [
        k
        for k in range(3 if shared else 0, len(names))
        if k != key and k not in notes and names[k] not in dropped and (k or names[k])
    ]
    if not kept:
        raise source.error(
            "the header names no columns of numbers. Check sep= and skiprows=.",
            header.line,
        )
    columns = unique_ids(source, [names[k] for k in kept], header.line, "column name")
    frame = _read_body(table, header, len(names), key, kept, decimal)
    frame = _without_totals(source, frame.set_axis(columns, axis=1))
    if samples is None:
        samples = "rows" if shared else _orientation(names[key], frame, notes - {key})
    if samples is None:
        raise source.error(
            f"nothing tells whether the samples are the rows ({sample(frame.index, 3)})"
            f" or the columns ({sample(frame.columns, 3)}). Pass samples='rows' or "
            "samples='columns'.",
            header.line,
        )
    return frame if samples == "rows" else frame.T


def _is_axis_name(name: str) -> bool:
    return is_sample_id(name) or any(
        pattern.fullmatch(name) for pattern in (_FEATURE_HEADER, _SAMPLE_HEADER)
    )


def _names_an_axis(row: Row) -> bool:
    return row.filled > 1 and _is_axis_name(row.split_label()[0])


def _first_cells(table: Table, header: Row, width: int) -> list[list[str]]:
    rows = [r for r in table.head if r.line > header.line and not r.is_comment]
    return [row.cells() + [""] * width for row in rows[:10]]


def _label_position(table: Table, header: Row, names: list[str]) -> int:
    """The first column, unless it holds numbers or taxonomy and another has ids."""
    rows = _first_cells(table, header, len(names))
    numeric = not _is_axis_name(names[0]) and all(is_value(c[0]) for c in rows)
    if numeric or _ANNOTATION.fullmatch(names[0]):
        for k, name in enumerate(names):
            if is_sample_id(name) or (
                _is_axis_name(name) and not _ANNOTATION.fullmatch(name)
            ):
                return k
    return 0


def _annotations(table: Table, header: Row, names: list[str]) -> set[int]:
    """The columns that describe features instead of counting them."""
    rows = _first_cells(table, header, len(names))
    named = {k for k, name in enumerate(names) if _ANNOTATION.fullmatch(name)}
    return (
        named
        if any(not is_value(c[k]) or not c[k] for c in rows for k in named)
        else set()
    )


def _read_body(
    table: Table,
    header: Row,
    width: int,
    key: int,
    kept: Sequence[int],
    decimal: str | None,
) -> pd.DataFrame:
    labels: list[str] = []
    lines: list[int] = []
    plain_block = key == 0 and len(kept) == kept[-1]

    def numbers() -> Iterator[Values]:
        for row in table.rows(header.line):
            stored = cell_count(row.text)
            if row.is_comment and (
                stored < width or row.filled == 1 or re.match(r"#( |q2:)", row.raw)
            ):
                continue
            if stored <= max(kept[-1], key) or (stored > width and row.filled > width):
                raise table.ragged(row.line, row.filled, width, "cell")
            if plain_block:
                label, body = row.split_label()
                body = body.rsplit("\t", stored - 1 - len(kept))[0]
            else:
                cells = row.text.split("\t")
                label, body = cells[key].strip(), "\t".join([cells[k] for k in kept])
            labels.append(label)
            lines.append(row.line)
            yield Values(row.line, body)

    advice = "Correct it, or list its column in drop_columns= if that holds text."
    values = Numbers(table, decimal, counts=True, advice=advice).parse(numbers())
    if not values:
        raise table.source.error(
            "no rows follow the header; the file is cut short.", header.line
        )
    index = unique_ids(table.source, labels, lines)
    return pd.DataFrame(np.stack(values), index, copy=False)


def _without_totals(source: Source, frame: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet's sums would pass for one more sample or feature."""
    for noun in "row", "column":
        for name in [name for name in frame.index if is_total(name)]:
            rest, total = frame.drop(index=name), frame.loc[name]
            if (np.isclose(total, rest.sum(), rtol=1e-3) | total.isna()).all():
                source.warn(f"the {noun} {name!r} sums the others, and was left out.")
                frame = rest
            else:
                source.warn(
                    f"the {noun} {name!r} was kept, as it does not sum the others. "
                    "Drop it if it is a total all the same."
                )
        frame = frame.T
    return frame


def _orientation(corner: str, frame: pd.DataFrame, notes: set[int]) -> str | None:
    """Where the samples are, if the labels say so and do not contradict each other."""

    def mostly(pattern: re.Pattern[str], labels: pd.Index) -> bool:
        first = labels[:100]
        return 2 * sum(bool(pattern.fullmatch(name)) for name in first) > len(first)

    in_columns = bool(
        _FEATURE_HEADER.fullmatch(corner)
        or notes
        or mostly(_FEATURE_ID, frame.index)
        or mostly(_SAMPLE_ID, frame.columns)
    )
    in_rows = bool(
        _SAMPLE_HEADER.fullmatch(corner)
        or (is_sample_id(corner) and (corner.lower() != "id" or not in_columns))
        or mostly(_FEATURE_ID, frame.columns)
        or mostly(_SAMPLE_ID, frame.index)
    )
    if in_rows == in_columns:
        return None
    return "rows" if in_rows else "columns"
