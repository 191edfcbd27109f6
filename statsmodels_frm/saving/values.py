"""The saved forms of Python's, numpy's and pandas' values.

None depends on the inner layout of a library, or on its version.
"""

from __future__ import annotations

import datetime
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from .._typing import Array, Floats
from .tree import Form, any_of, exactly


def _collection(kind: type) -> Form:
    def join(items: list[Any]) -> Any:
        return kind(items)

    return Form(kind.__name__, exactly(kind), lambda v: {"items": list(v)}, join)


def _by_attributes(tag: str, kind: Any, names: str) -> Form:
    """A value whose constructor takes these attributes, in this order."""

    def split(value: Any) -> dict[str, Any]:
        return {name: getattr(value, name) for name in names.split()}

    def join(**parts: Any) -> Any:
        return kind(*(parts[name] for name in names.split()))

    return Form(tag, exactly(kind), split, join)


def _singleton(tag: str, single: Any) -> Form:
    return Form(tag, lambda value: value is single, lambda value: {}, lambda: single)


def _is_array_of(code: str) -> Any:
    return lambda value: type(value) is np.ndarray and value.dtype.char == code


def _split_long_floats(values: Array) -> dict[str, Floats]:
    """Their size depends on the platform; patsy's center() sums in them."""
    high = values.astype(float)
    with np.errstate(invalid="ignore"):
        low = np.nan_to_num(np.asarray(values - high, float))
    return {"high": high, "low": np.asarray(low)}


def _is_text(value: Any) -> bool:
    if not (_is_array_of("O")(value) and value.ndim == 1):
        return False
    return pd.api.types.infer_dtype(value, skipna=False) == "string"


def _split_text(values: Array) -> dict[str, Any]:
    codes, distinct = pd.factorize(values)
    codes = codes.astype(np.min_scalar_type(len(distinct)))
    return {"distinct": list(map(str, distinct)), "codes": codes}


def _join_objects(items: list[Any], shape: Any = -1) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _zone(zone: datetime.tzinfo | None) -> str | datetime.tzinfo | None:
    """Its name, if pandas knows it by that."""
    if zone is not None:
        with suppress(KeyError, ValueError, TypeError):
            pd.Timestamp(0, tz=str(zone))
            return str(zone)
    return zone


def _join_timestamp(utc: np.datetime64, zone: Any) -> pd.Timestamp:
    time = pd.Timestamp(utc)
    return time if zone is None else time.tz_localize("UTC").tz_convert(zone)


def _split_extension(values: ExtensionArray) -> dict[str, Any]:
    missing = np.asarray(pd.isna(values))
    kind = getattr(values.dtype, "numpy_dtype", np.dtype(object))
    present = np.asarray(values[~missing], kind if kind.kind in "biuf" else object)
    return {"present": present, "missing": missing, "dtype": str(values.dtype)}


def _join_extension(present: Array, missing: Array, dtype: str) -> Any:
    values = np.full(len(missing), None)
    values[~missing] = present
    # "str" is pandas 3's text, and would make pandas 2 write None as "None".
    if dtype != "str" or isinstance(pd.api.types.pandas_dtype(dtype), pd.StringDtype):
        with suppress(ImportError, NotImplementedError, TypeError, ValueError):
            return pd.array(values, dtype=dtype)
    return values


def array_of(column: pd.Series | pd.Index) -> Any:
    """Its values without their labels, and with their type."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _split_frame(frame: pd.DataFrame) -> dict[str, Any]:
    values = [array_of(column) for _, column in frame.items()]
    return {"values": values, "index": frame.index, "columns": frame.columns}


def _join_frame(values: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    series = {k: pd.Series(v, dtype=v.dtype, copy=False) for k, v in enumerate(values)}
    frame = pd.DataFrame(series, pd.RangeIndex(len(index)), copy=False)
    frame.index, frame.columns = index, columns
    return frame


def _split_levels(index: pd.MultiIndex) -> dict[str, Any]:
    index = index.remove_unused_levels()
    return {
        "levels": list(index.levels),
        "codes": [np.asarray(codes) for codes in index.codes],
        "names": list(index.names),
    }


_PYTHON = [
    *map(_collection, (tuple, set, frozenset)),
    Form(
        "dict",
        exactly(dict),
        lambda value: {"keys": list(value), "values": list(value.values())},
        lambda keys, values: dict(zip(keys, values, strict=True)),
    ),
    Form(
        "bytes",
        exactly(bytes),
        lambda v: {"hex": v.hex()},
        lambda hex: bytes.fromhex(hex),
    ),
    _by_attributes("complex", complex, "real imag"),
    _by_attributes("range", range, "start stop step"),
    _by_attributes("slice", slice, "start stop step"),
    _by_attributes("date", datetime.date, "year month day"),
]

_NUMPY = [
    Form(
        "scalar",
        any_of(np.generic),
        lambda value: {"array": np.asarray(value)},
        lambda array: array[()],
    ),
    Form(
        "long floats",
        _is_array_of("g"),
        _split_long_floats,
        lambda high, low: np.asarray(high.astype(np.longdouble) + low),
    ),
    Form(
        "text",
        _is_text,
        _split_text,
        lambda distinct, codes: _join_objects(distinct)[codes],
    ),
    Form(
        "objects",
        _is_array_of("O"),
        lambda values: {"items": list(values.flat), "shape": list(values.shape)},
        _join_objects,
    ),
    Form(
        "masked",
        any_of(np.ma.MaskedArray),
        lambda values: {"data": values.data, "mask": np.ma.getmaskarray(values)},
        np.ma.MaskedArray,
    ),
]

_PANDAS = [
    _singleton("NA", pd.NA),
    _singleton("NaT", pd.NaT),
    _by_attributes("interval", pd.Interval, "left right closed"),
    Form(
        "timestamp",
        any_of(pd.Timestamp),
        lambda time: {"utc": time.to_datetime64(), "zone": _zone(time.tz)},
        _join_timestamp,
    ),
    Form(
        "duration",
        any_of(pd.Timedelta),
        lambda duration: {"value": duration.to_timedelta64()},
        pd.Timedelta,
    ),
    Form(
        "period",
        any_of(pd.Period),
        lambda period: {"ordinal": period.ordinal, "freq": period.freqstr},
        pd.Period,
    ),
    Form(
        "categorical",
        any_of(pd.Categorical),
        lambda v: {"codes": v.codes, "categories": v.categories, "ordered": v.ordered},
        pd.Categorical.from_codes,
    ),
    Form("extension", any_of(ExtensionArray), _split_extension, _join_extension),
    Form(
        "range index",
        any_of(pd.RangeIndex),
        lambda v: {"start": v.start, "stop": v.stop, "step": v.step, "name": v.name},
        pd.RangeIndex,
    ),
    Form(
        "multi-index",
        any_of(pd.MultiIndex),
        _split_levels,
        lambda **parts: pd.MultiIndex(**parts, verify_integrity=False),
    ),
    Form(
        "index",
        any_of(pd.Index),
        lambda index: {"values": array_of(index), "name": index.name},
        lambda values, name: pd.Index(
            values, values.dtype, name=name, tupleize_cols=False
        ),
    ),
    Form(
        "series",
        any_of(pd.Series),
        lambda v: {"values": array_of(v), "index": v.index, "name": v.name},
        lambda values, index, name: pd.Series(values, index, values.dtype, name),
    ),
    Form("frame", any_of(pd.DataFrame), _split_frame, _join_frame),
]

VALUE_FORMS = [*_PYTHON, *_NUMPY, *_PANDAS]
