"""The registry of families. A new family is one file here and one line below."""

from opscale.severity.families import loglogistic, lognormal
from opscale.severity.family import Family

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        lognormal.Lognormal(),
        loglogistic.LogLogistic(),
    )
}
