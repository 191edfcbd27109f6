"""The subjects of a general model: their columns, groups, weights and strata."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._messages import sample, suggestion
from .._typing import Bools, Floats, Ints
from ..engine.tuples.blocks import Columns
from ..engine.tuples.passes import Sample

_SAME = re.compile(r"\s*(~?)\s*same\(\s*(?:Q\(\s*(['\"])(.*)\2\s*\)|([^()]*?))\s*\)\s*")


def as_pandas(data: Any) -> Any:
    """A Polars or Arrow table as a DataFrame, and anything else as it is."""
    return data.to_pandas() if hasattr(data, "to_pandas") else data


def _values(column: Any) -> Any:
    column = as_pandas(column)
    if isinstance(column, pd.Series | pd.Index):
        return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    if np.ma.isMaskedArray(column):
        return column.astype(float).filled(np.nan)
    if isinstance(column, pd.api.extensions.ExtensionArray):
        return column
    values = np.asarray(column)
    if values.dtype.kind == "U" and not isinstance(column, np.ndarray):
        return np.asarray(column, dtype=object)  # Else NaN becomes "nan".
    return values


def _aligned(what: str, column: Any, ids: pd.Index | None, n: int) -> Any:
    """The values of `column`, matched by label if both sides have labels."""
    labelled = isinstance(column, pd.Series | pd.DataFrame)
    if labelled and ids is not None and not column.index.equals(ids):
        if not (column.index.is_unique and ids.isin(column.index).all()):
            raise ValueError(
                f"The index of {what} does not match that of the data. To match "
                "by position, pass its .to_numpy()."
            )
        column = column.reindex(ids)
    values = _values(column)
    if values.ndim == 0 or len(values) != n:
        found = "one value" if values.ndim == 0 else f"{len(values):,} values"
        raise ValueError(f"{what} has {found}, but the data has {n:,} rows.")
    return values


def _read(data: Any) -> tuple[dict[Hashable, Any], pd.Index | None, int]:
    data = as_pandas(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, pd.DataFrame):
        if not data.columns.is_unique:
            twice = data.columns[data.columns.duplicated()]
            raise ValueError(f"The data has several columns named {sample(twice)}.")
        return {name: _values(data[name]) for name in data}, data.index, len(data)
    given = dict(data) if isinstance(data, Mapping) else {None: data}
    if not given or np.ndim(first := next(iter(given.values()))) == 0:
        raise ValueError(
            "data must be a DataFrame, a dict of arrays or an array, with one row "
            f"a subject, not {data!r:.80}."
        )
    tables = [c for c in given.values() if isinstance(c, pd.Series | pd.DataFrame)]
    ids, n = tables[0].index if tables else None, len(first)
    columns = {k: _aligned(f"column {k!r}", c, ids, n) for k, c in given.items()}
    return columns, ids, n


def _fingerprints(values: Any) -> Any:
    """A number for each row that depends on its content alone."""
    frame = pd.DataFrame(
        values if values.ndim == 1 else values.reshape(len(values), -1)
    )
    try:
        return pd.util.hash_pandas_object(frame, index=False).to_numpy()
    except (TypeError, ValueError):
        return pd.util.hash_pandas_object(frame.map(repr), index=False).to_numpy()


@dataclass
class Arrangement:
    """The subjects in use, ready for a pass."""

    subjects: Sample
    sizes: Ints  # of the strata
    unit_ids: pd.Index
    first_row: Ints  # of each unit, in the data


class SubjectData:
    """The data and the design options of a general model, checked."""

    def __init__(self, data: Any, groups: Any, weights: Any, where: Any) -> None:
        self.columns, self._labels, self.n = _read(data)
        self.ids = pd.RangeIndex(self.n) if self._labels is None else self._labels
        self.groups = self._option("groups", groups)
        self.weights = self._weights(self._option("weights", weights))
        self.together = self.apart = None
        if isinstance(where, str) and (match := _SAME.fullmatch(where)):
            codes = self._option("where", match[3] or match[4])
            self.together, self.apart = (None, codes) if match[1] else (codes, None)
        elif not (where is None or callable(where)):
            raise ValueError(
                f"where={where!r:.80} must be 'same(column)', '~same(column)' or a "
                "function of the blocks, such as lambda a, b: a['t'] != b['t']."
            )

    def _option(self, name: str, value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, str | int):
            if value not in self.columns:
                known = [column for column in self.columns if column is not None]
                raise ValueError(
                    f"{name}= names {value!r}, which is not among the data's columns "
                    f"[{sample(known, 20)}].{suggestion(value, known)}"
                )
            values = self.columns[value]
        else:
            values = _aligned(f"{name}=", value, self._labels, self.n)
        if values.ndim != 1:
            raise ValueError(f"{name}= must hold one value for each subject.")
        return values

    def _weights(self, values: Any) -> Floats | None:
        if values is None:
            return None
        try:
            weights = pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            raise ValueError("weights= must be numbers.") from None
        if (bad := (weights < 0) | np.isinf(weights)).any():
            raise ValueError(
                f"weights= is negative or infinite for {sample(self.ids[bad])}."
            )
        if not (weights > 0).any():
            raise ValueError("weights= has no positive value.")
        return weights / np.nanmax(weights)

    def options(self) -> dict[str, Any]:
        """The values behind groups=, weights= and where=, where given."""
        strata = self.apart if self.together is None else self.together
        named = {"groups=": self.groups, "weights=": self.weights, "where=": strata}
        return {name: values for name, values in named.items() if values is not None}

    def shuffled(self, rows: Ints, rng: np.random.Generator) -> Ints:
        """`rows` in a random order that does not depend on their present one."""
        every = [*self.columns.values(), *self.options().values()]
        keys = [_fingerprints(values[rows]) for values in every]
        return rng.permutation(rows[np.lexsort(keys)])

    def usable(self) -> Bools:
        return np.ones(self.n, bool) if self.weights is None else self.weights != 0

    def arrange(self, rows: Ints, allow_missing: bool) -> Arrangement:
        """Sort the subjects in `rows` by stratum, and within it by unit."""

        def codes(values: Any) -> Ints:
            return pd.factorize(values[rows])[0].astype(np.int64)

        stratum = np.zeros_like(rows) if self.together is None else codes(self.together)
        unit = np.arange(len(rows)) if self.groups is None else codes(self.groups)
        first_row = np.full(unit.max(initial=-1) + 1, self.n)
        np.minimum.at(first_row, unit, rows)
        unit_ids = self.ids if self.groups is None else pd.Index(self.groups)
        order = np.lexsort((unit, stratum))
        rows = rows[order]
        subjects = Sample(
            Columns(self.columns, rows, allow_missing),
            self.ids[rows],
            unit[order],
            None if self.weights is None else self.weights[rows],
            None if self.apart is None else codes(self.apart),
        )
        return Arrangement(
            subjects, np.bincount(stratum), unit_ids[first_row], first_row
        )
