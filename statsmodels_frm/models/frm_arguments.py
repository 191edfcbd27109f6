"""The checks of a general model's functions, start and counts."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._messages import count
from .._typing import Floats

_MANY_ARGUMENTS = 64


def whole_number(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value % 1 == 0)
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name}={value!r} must be a whole number, at least {least}.")
    return int(value)


def _accepts(function: Callable[..., Any], arguments: int) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(arguments))
    except TypeError:
        return False
    return True


def check_function(role: str, function: Any, order: int, with_params: bool) -> None:
    wanted = "params and " * with_params + count(order, "block")
    if not callable(function):
        raise TypeError(f"{role} must be a function of {wanted}, not {function!r:.80}.")
    if not _accepts(function, order + with_params):
        raise TypeError(
            f"With order={order}, {role} must take {wanted} of rows, but its "
            f"arguments are {inspect.signature(function)}."
        )


def read_start(start_params: Any) -> tuple[list[str], Floats]:
    try:
        if isinstance(start_params, Mapping | pd.Series):
            names = [str(name) for name, _ in start_params.items()]
            values = np.array([value for _, value in start_params.items()], float)
        else:
            values = np.array(start_params, float)
            names = [f"p{k}" for k in range(len(values))]
    except (TypeError, ValueError):
        names, values = [], np.empty(0)
    distinct = 0 < len(names) == len(set(names))
    if not (distinct and values.ndim == 1 and np.isfinite(values).all()):
        raise ValueError(
            "start_params must be a dict with a name and one finite number for each "
            f"parameter, such as {{'mu': 0.0}}, not {start_params!r:.80}."
        )
    return names, values


def read_variance(variance: Any, order: int) -> tuple[Any, bool]:
    """The variance, and whether it is a function of the parameters and blocks."""
    variance = getattr(variance, "variance", variance)  # a statsmodels family
    if callable(variance):
        # (params, *blocks) would take one argument too.
        gathers = not _accepts(variance, 0) and _accepts(variance, _MANY_ARGUMENTS)
        if _accepts(variance, 1) and not gathers:
            return variance, False
        check_function("variance (unless a function of mu)", variance, order, True)
        return variance, True
    if variance is None:
        return None, False
    if isinstance(variance, str):
        raise ValueError(
            f"variance={variance!r}: FRM takes numbers or a function, such as "
            "lambda mu: mu. The named variances are for UGEE."
        )
    values = np.array(variance, dtype=float)
    return values[None] if values.ndim == 2 else values, False
