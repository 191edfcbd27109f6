"""The saved forms of statsmodels' families, links and variances: name and settings."""

from __future__ import annotations

from typing import Any, NamedTuple

from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs

from .tree import Form, exactly
from .user_objects import Missing, UserObject

_SETTINGS = {
    "family": ("alpha", "var_power", "eql"),
    "link": ("power", "alpha", "dbn"),
    "variance": ("power", "alpha", "n"),
}
_MODULES = {"family": families.family, "link": links, "variance": varfuncs}
# These have no setting, though they inherit the attribute.
_FIXED_LINKS = ("Identity", "InversePower", "InverseSquared", "Sqrt", "Cauchy")


class _Named(NamedTuple):
    role: str
    name: str
    settings: dict[str, Any]


class _OwnFamily(NamedTuple):
    family: UserObject
    link: Any  # all that prediction needs, should the family be missing


def saved_as(role: str, value: Any) -> Any:
    """A "family", "link" or "variance": by name if it is statsmodels' own."""
    kind = type(value)
    if value is None or isinstance(value, str):
        return value
    if kind.__module__ != _MODULES[role].__name__:
        if role == "family":
            return _OwnFamily(UserObject(role, value), saved_as("link", value.link))
        return UserObject(role, value)
    if kind.__name__.islower():  # a deprecated alias of its base class
        kind = kind.__mro__[1]
    settings = {k: getattr(value, k) for k in _SETTINGS[role] if hasattr(value, k)}
    if kind.__name__ in _FIXED_LINKS:
        settings = {}
    if "dbn" in settings:
        settings["dbn"] = UserObject("dbn", settings["dbn"])
    if role == "family":
        settings["link"] = saved_as("link", value.link)
        settings["variance"] = saved_as("variance", value.variance)
    return _Named(role, kind.__name__, settings)


def _join(role: str, name: str, settings: dict[str, Any]) -> Any:
    kind = getattr(_MODULES[role], name)
    if role != "family":
        return kind(**settings)
    variance = settings.pop("variance")
    family = kind(**settings, check_link=False)
    family.variance = variance
    return family


def _join_own(family: Any, link: Any) -> Any:
    if isinstance(family, Missing):
        vars(family)["link"] = link
    return family


FAMILY_FORMS = [
    Form("statsmodels", exactly(_Named), _Named._asdict, _join),
    Form("own family", exactly(_OwnFamily), _OwnFamily._asdict, _join_own),
]
