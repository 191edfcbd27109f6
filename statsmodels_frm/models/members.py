"""Attributes that may have no value, and that then say why.

Their errors are also AttributeErrors, so that hasattr, getattr with a default and
inspect.getmembers go on working.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from .._limits import TooLargeError

Class = TypeVar("Class", bound=type)


class RefusedError(AttributeError, NotImplementedError):
    """A member of GEE, or of its results, that a model of pairs does not have."""


class UnavailableError(AttributeError, ValueError):
    """An attribute that this model cannot compute."""


class TooLargeAttributeError(AttributeError, TooLargeError):
    """An attribute whose computation is above one of the limits."""


class on_request(property):
    """A property that is computed from the model's data each time."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        try:
            return super().__get__(instance, owner)
        except TooLargeError as error:
            raise TooLargeAttributeError(str(error)) from None
        except ValueError as error:
            if getattr(instance, "model", instance)._data is None:
                raise UnavailableError(str(error)) from None
            raise


class Refusal:
    def __init__(self, name: str, reason: str) -> None:
        self.__doc__ = f"{name} is not available for pairs. {reason}"

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        raise RefusedError(self.__doc__)


def refuses(reasons: Mapping[str, str]) -> Callable[[Class], Class]:
    """Give a class members that raise, and that dir() and tab completion leave out.

    The keys are names, separated by spaces.
    """

    def listed(self: Any) -> Iterable[str]:
        def is_refused(name: str) -> bool:
            return isinstance(getattr(type(self), name, None), Refusal)

        return [name for name in object.__dir__(self) if not is_refused(name)]

    def decorate(cls: Class) -> Class:
        for names, reason in reasons.items():
            for name in names.split():
                setattr(cls, name, Refusal(name, reason))
        cls.__dir__ = listed  # type: ignore[method-assign,assignment]
        return cls

    return decorate
