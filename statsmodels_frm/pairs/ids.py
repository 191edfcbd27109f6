"""Numbering subjects by their ids, and saying why ids do not match."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._messages import sample
from .._typing import Array, Ints


def check_unique(ids: pd.Index, whose: str) -> None:
    if ids.has_duplicates:
        raise ValueError(
            f"Duplicate ids in {whose}: {sample(ids[ids.duplicated()].unique())}. Each "
            "row needs an id of its own; for repeated measures, name the person with "
            "groups=."
        )


def _as_text(ids: pd.Index) -> pd.Index:
    whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in ids)
    return pd.Index([str(v).strip() for v in whole], dtype=object)


def type_hint(ours: pd.Index, theirs: pd.Index) -> str:
    """A sentence if some of these unmatched ids are equal as text, else nothing."""
    theirs = theirs[~_as_text(theirs).duplicated()]
    found = _as_text(theirs).get_indexer(_as_text(ours))
    if not (found >= 0).any():
        return ""
    first = int(np.argmax(found >= 0))
    return (
        f" Some differ only in type or spacing, as {sample([ours[first]])} does from "
        f"{sample([theirs[found[first]]])}: convert one side, as with .astype(str)."
    )


def locate(ids: pd.Index, labels: pd.Index, whose: str) -> Ints:
    """The place of each id in `labels`, or -1. Raises if none is there."""
    check_unique(labels, whose)
    places = labels.get_indexer(ids)
    if len(ids) and (places < 0).all():
        hint = type_hint(ids, labels) or " Ids come from data.index: use set_index."
        raise ValueError(
            f"The ids of {whose} ({sample(labels, 3)}) and of the data "
            f"({sample(ids, 3)}) do not match.{hint}"
        )
    return places


def sorted_if_possible(values: pd.Index) -> pd.Index:
    try:
        return values.sort_values()
    except TypeError:
        return values[np.argsort([repr(v) for v in values])]


def _factorize(values: Any) -> tuple[Array, pd.Index]:
    """Codes and the values they stand for; some values may not occur."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes.to_numpy(), values.cat.categories
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu" and len(values):
        numbers = values.to_numpy()
        if numbers.min() >= 0 and numbers.max() < 2 * len(numbers):
            return numbers, pd.Index(np.arange(int(numbers.max()) + 1))
    codes, uniques = pd.factorize(values)
    return codes, pd.Index(uniques)


def number_pairs(left: pd.Series, right: pd.Series) -> tuple[Array, Array, pd.Index]:
    """Both columns as numbers into the sorted ids. No id may be missing."""
    sides = [_factorize(column) for column in (left, right)]
    present = []
    for codes, values in sides:
        occurs = np.zeros(len(values), bool)
        occurs[codes] = True
        present.append(values[occurs])
    ids = sorted_if_possible(present[0].append(present[1]).unique())
    if ids.dtype == object:
        is_text = np.array([isinstance(v, str) for v in ids])
        if not is_text.all() and (hint := type_hint(ids[~is_text], ids[is_text])):
            raise ValueError(f"The ids of the pairs do not match.{hint}")
    i, j = (ids.get_indexer(values).astype(np.int32)[codes] for codes, values in sides)
    if (same := i == j).any():
        raise ValueError(
            f"The table has self-pairs, for {sample(ids[np.unique(i[same])])}. A pair "
            "needs two different subjects: drop these rows, as with subset=. If the "
            "two columns hold different kinds of subject, give each kind its own ids."
        )
    return i, j, ids
