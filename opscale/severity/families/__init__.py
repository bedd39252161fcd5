"""The registry of families. A new family is one file here and its name below."""

from importlib import import_module

from opscale.errors import check_choice
from opscale.severity.family import Family

# Each name is a module of this package, whose FAMILY is the family.
_NAMES = (
    "exponential",
    "lognormal",
    "gamma",
    "weibull",
    "loglogistic",
    "burr",
    "pareto",
    "gpd",
    "inverse_gaussian",
    "logweibull",
    "logt",
    "stable",
    "logstable",
    "gengamma",
)
FAMILIES: dict[str, Family] = {name: import_module(f"{__name__}.{name}").FAMILY for name in _NAMES}


def family_named(name: str) -> Family:
    """Look a family up, and refuse a name that is not in the registry."""
    check_choice("family", name, FAMILIES)
    return FAMILIES[name]
