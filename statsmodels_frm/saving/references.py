"""The saved forms of what is not data: modules, functions, classes and instances."""

from __future__ import annotations

import sys
from functools import reduce
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any

import patsy.builtins
from scipy import stats

from .tree import Form, any_of, exactly

# These refuse to be pickled. Their attributes are their constructors' arguments.
_CONTRASTS = (
    patsy.Treatment,
    patsy.Sum,
    patsy.Poly,
    patsy.Helmert,
    patsy.Diff,
    patsy.ContrastMatrix,
)


def _find(module: Any, name: str) -> Any:
    return reduce(
        lambda owner, part: getattr(owner, part, None), name.split("."), module
    )


def _public_place(value: Any) -> dict[str, str] | None:
    """The shortest name that it can be imported by, which is the likeliest to last."""
    for name in patsy.builtins.__all__:
        if getattr(patsy.builtins, name) is value:
            return {"module": "patsy.builtins", "name": name}
    if isinstance(value, stats.rv_continuous) and hasattr(stats, str(value.name)):
        if getattr(stats, value.name) is value:
            return {"module": "scipy.stats", "name": value.name}
        return None
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not isinstance(name, str) or "<" in name:
        return None
    home = getattr(value, "__module__", None)
    parts = (home or "scipy.special").split(".")  # ufuncs may not say
    for module in [*(".".join(parts[: k + 1]) for k in range(len(parts))), "numpy"]:
        if _find(sys.modules.get(module), name) is value:
            return {"module": module.replace("__mp_main__", "__main__"), "name": name}
    is_plain = isinstance(value, (FunctionType, type)) and not hasattr(
        value, "__wrapped__"
    )
    if home == "__main__" and is_plain:
        # A notebook may have defined it again, and a worker has it by no name.
        return {"module": home, "name": name}
    return None


def _import(module: str, name: str) -> Any:
    found = _find(import_module(module), name)
    if found is None:
        raise ImportError(f"there is no {name!r} in the module {module}")
    return found


def _split_instance(value: Any) -> dict[str, Any]:
    """What pickle would be told, so that classes keep control of their state."""
    if type(value).__module__.startswith("statsmodels_frm."):
        raise TypeError(f"{type(value).__name__} has no saved form")  # it may move
    maker, arguments, state, items, pairs = (*value.__reduce_ex__(4), *[None] * 3)[:5]
    return {
        "maker": maker,
        "arguments": arguments,
        "state": state,
        "items": list(items or ()),
        "pairs": list(pairs or ()),
    }


def _join_instance(
    maker: Any, arguments: Any, state: Any, items: Any, pairs: Any
) -> Any:
    value = maker(*arguments)
    if state is not None and hasattr(value, "__setstate__"):
        value.__setstate__(state)
    elif state is not None:
        for part in state if isinstance(state, tuple) else [state]:
            for name, attribute in (part or {}).items():
                object.__setattr__(value, name, attribute)
    for item in items:
        value.append(item)
    for key, item in pairs:
        value[key] = item
    return value


def _join_contrast(kind: type, settings: dict[str, Any]) -> Any:
    return kind(**settings)


def _is_stateful(value: Any) -> bool:
    return hasattr(value, "__patsy_stateful_transform__")


# The last fits anything, and raises for what pickle could not save either.
REFERENCE_FORMS = [
    Form(
        "module",
        any_of(ModuleType),
        lambda module: {"name": module.__name__},
        import_module,
    ),
    Form(
        "import",
        lambda value: (
            _public_place(value) is not None
            and (not _is_stateful(value) or value.__module__.startswith("patsy."))
        ),
        lambda value: _public_place(value) or {},
        _import,
    ),
    Form(
        "stateful",
        _is_stateful,
        lambda function: {"kind": function.__patsy_stateful_transform__},
        lambda kind: patsy.stateful_transform(kind),
    ),
    Form(
        "distribution",
        any_of(stats.distributions.rv_frozen),
        lambda v: {"kind": getattr(stats, v.dist.name), "args": v.args, "kwds": v.kwds},
        lambda kind, args, kwds: kind(*args, **kwds),
    ),
    Form(
        "contrast",
        exactly(*_CONTRASTS),
        lambda contrast: {"kind": type(contrast), "settings": vars(contrast)},
        _join_contrast,
    ),
    Form("instance", lambda value: True, _split_instance, _join_instance),
]
