"""Central differences whose steps are found by trial, so that any scale will do."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._typing import Floats

Function = Callable[[Floats], Floats]

_EPS = np.finfo(float).eps
_GOOD_ENOUGH = 2e-10
_USABLE = 0.01
# Outward from the first guess, by factors of 1,000.
_SEARCH = [10.0 ** (3 * k * sign) for k in range(1, 13) for sign in (-1, 1)]


def usual_step(value: float) -> float:
    return 1e-5 * (abs(value) or 1.0)


def difference(function: Function, params: Floats, k: int, step: float) -> Floats:
    """The derivative along parameter `k`."""
    above, below = params.copy(), params.copy()
    above[k] += step
    below[k] -= step
    return (function(above) - function(below)) / (above[k] - below[k])


def find_step(
    function: Function, params: Floats, k: int, guess: float
) -> tuple[float, float]:
    """A step for parameter `k`, and the relative error of the derivative with it.

    The step is NaN if the function has no slope there that can be measured.
    `function` returns (components, rows); the worst component counts.
    """
    rounding = _EPS * np.abs(function(params))

    def error(step: float) -> float:
        near = difference(function, params, k, step)
        gap = np.abs(difference(function, params, k, 2 * step) - near)
        size = np.abs(near).max(axis=1)
        if not (np.isfinite(gap).all() and size.any()):
            return np.inf
        worst = (gap + (near != 0) * rounding / step).max(axis=1)
        return float((worst[size > 0] / size[size > 0]).max())

    guess = guess if guess > 0 else usual_step(params[k])
    for factor in [1.0, *_SEARCH]:
        step = guess * factor
        if (least := error(step)) < _USABLE:
            break
    else:
        return np.nan, np.inf
    for factor in (4.0, 0.25):
        while least > _GOOD_ENOUGH:
            # Rounding is erratic, so look past one step that is no better.
            trials = [(error(step * f), step * f) for f in (factor, factor**2)]
            if min(trials)[0] >= least:
                break
            least, step = min(trials)
    return step, least
