"""One severity fit for each business line, and the map from one fit to another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import refuse_rows, require_columns
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.errors import DataWarning, IdentificationWarning, InputError, collect, listing, warn
from opscale.estimation.covariance import CovarianceSpec
from opscale.estimation.results import Result, critical_value
from opscale.estimation.summary import Summary, summarise
from opscale.severity.families import FAMILIES
from opscale.severity.fitting import fit_sample
from opscale.severity.results import SeverityFit
from opscale.severity.sample import Sample

ALL = "all"
_IMPRECISE = 5.0  # a factor whose interval spans more than this either way says little


def lines_of(table: pd.DataFrame, by: str | None, what: str) -> Array:
    """Each row's line as text."""
    if by is None:
        return np.full(len(table), ALL, dtype=object)
    require_columns(table, [by], what, "Add it, or set by=None.")
    remedy = "Fill it in, or set by=None."
    refuse_rows(table, table[by].isna(), f"Column {by!r} of {what} is empty", remedy)
    lines = table[by].astype(str).to_numpy(object)
    refuse_rows(table, lines == ALL, f"Column {by!r} has the reserved name {ALL!r}", "Rename it.")
    return lines


def fit_part(family: str, table: pd.DataFrame, kind: str = "clustered") -> SeverityFit:
    """Fit a family to some rows. Its warnings stay on the fit."""
    with collect(quiet=True):
        sample = Sample.read(table)
        errors = sample.errors() if kind == "clustered" else CovarianceSpec(kind)
        return fit_sample(FAMILIES[family], sample, errors=errors)


def fit_all(
    family: str, table: pd.DataFrame, least: int, side: str, kind: str = "clustered"
) -> SeverityFit:
    """The fit to all lines together."""
    if len(table) < least:
        raise InputError(
            f"There are only {len(table)} {side} losses, and a location and scale need at least "
            f"{least} (min_losses). With few internal losses, scale by size with "
            "HierarchicalModel."
        )
    return fit_part(family, table, kind)


def fit_lines(
    family: str, table: pd.DataFrame, by: str | None, least: int, kind: str = "clustered"
) -> dict[str, SeverityFit]:
    """The fit of each line that has enough losses, and an interior optimum."""
    if by is None:
        return {}
    lines, fits = lines_of(table, by, "the losses"), {}
    for line in sorted(set(lines)):
        part = table[lines == line]
        varied = part["amount"].nunique() > len(FAMILIES[family].parameters)
        if len(part) >= least and varied and (fit := fit_part(family, part, kind)).converged:
            fits[line] = fit
    return fits


@dataclass(frozen=True)
class Pair:
    """The external and internal fits of a line, or of all lines, as ``name`` says.

    ``median`` is that of the external losses.
    """

    name: str
    external: SeverityFit
    internal: SeverityFit
    median: float

    def move(self, amounts: Array) -> Array:
        """Standardise by the external fit and rescale by the internal one. Zero stays zero."""
        etas = self.external.unconstrained.values, self.internal.unconstrained.values
        with np.errstate(over="ignore"):
            return np.exp(FAMILIES[self.external.family].rescale(logs(amounts), *etas))

    def factor(self) -> tuple[float, float, float]:
        """The factor for the median external loss, with its 95% interval by the delta method."""
        family, variance = FAMILIES[self.external.family], 0.0
        y = np.log(self.median)
        etas = {
            "source": self.external.unconstrained.values,
            "target": self.internal.unconstrained.values,
        }
        for (side, eta), fit in zip(etas.items(), (self.external, self.internal), strict=True):
            up, down = (
                np.array(
                    [family.rescale(y, **etas | {side: eta + s}) for s in np.eye(len(eta)) * h]
                )
                for h in (1e-5, -1e-5)
            )
            variance += (up - down) @ fit.unconstrained.covariance @ (up - down) / 2e-5**2
        df = min(fit.unconstrained.df.min() for fit in (self.external, self.internal))
        half = critical_value(df, 0.95) * np.sqrt(variance)
        with np.errstate(over="ignore"):
            factor, lower, upper = np.exp(
                family.rescale(y, **etas) - y + np.array([0, -half, half])
            )
        return float(factor), float(lower), float(upper)


def warn_of_fit(fit: SeverityFit, where: str) -> None:
    """Pass on a fit's warnings about its parameters, saying which fit it is."""
    for warning in fit.warnings:
        if isinstance(warning, IdentificationWarning):
            warn(IdentificationWarning(f"{where}: {warning}"))


def warn_of_pairs(pairs: dict[str, Pair], least: int) -> None:
    """Warn of lines without fits of their own, and of factors that the data determines poorly."""
    if borrowed := [line for line, pair in pairs.items() if pair.name != line]:
        warn(
            DataWarning(
                f"The fits to all lines rescale {listing(borrowed)}: on one side there are fewer "
                f"than {least} losses, or the fit is on a boundary. Merge small lines or add data."
            )
        )
    imprecise = {}
    for name, pair in {pair.name: pair for pair in pairs.values()}.items():
        warn_of_fit(pair.external, f"External losses, {name}")
        warn_of_fit(pair.internal, f"Internal losses, {name}")
        factor, lower, upper = pair.factor()
        if upper > _IMPRECISE * factor:
            imprecise[name] = f"{name}: {factor:.3g} ({lower:.3g} to {upper:.3g})"
    if imprecise:
        warn(
            IdentificationWarning(
                "Locations and scales lie largely below the thresholds, so the factor for a median "
                f"loss is poorly known. {'; '.join(imprecise.values())}. Compare other families, "
                "or scale by size with HierarchicalModel."
            )
        )


CIRCULAR = (
    "This method forces the scaled losses to agree with the internal ones, so a test between the "
    "two is no evidence for it."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pooling(Result):
    """Internal and rescaled external losses in one table.

    Attributes
    ----------
    losses : pandas.DataFrame
        The pooled loss table, whose ``source`` is ``"internal"`` or ``"external"``. Take
        frequencies from its internal rows alone.
    dropped : pandas.DataFrame
        The losses that fell below their line's new threshold.
    table : pandas.DataFrame
        For each line: the new ``threshold``; the ``internal`` and ``external`` losses kept and
        the number ``dropped``; the ``factor`` for a median loss, from ``lower`` to ``upper`` at
        95%; and whether it came ``from_fits`` of the line or of ``"all"``.
    fits : dict of SeverityFit
        The family, fitted again to the pooled losses of each line that has enough.
    """

    losses: pd.DataFrame
    dropped: pd.DataFrame
    table: pd.DataFrame
    fits: dict[str, SeverityFit]

    def summary(self) -> Summary:
        """The pooling as text, which a notebook shows as tables."""
        facts = {"Pooled losses": len(self.losses), "Below the new thresholds": len(self.dropped)}
        fitted = {
            line: {**fit.params, "llf": fit.llf, "mass_below": fit.mass_below}
            for line, fit in self.fits.items()
        }
        tables = {"By line": self.table, "Fits to the pooled losses": pd.DataFrame(fitted).T}
        return summarise("Pooled losses", facts, tables, [CIRCULAR], self.warnings)


def pool(
    family: str,
    internal: pd.DataFrame,
    scaled: pd.DataFrame,
    pairs: dict[str, Pair],
    by: str | None,
) -> Pooling:
    """Join two checked tables, and cut each line at the higher of its two lowest thresholds."""
    sides = {"internal": internal, "external": scaled}
    if taken := [name for name, side in sides.items() if "source" in side]:
        warn(
            DataWarning(
                f"The {' and '.join(taken)} losses have a column 'source', which is kept as "
                "'original_source'. Rename it to avoid this."
            )
        )
    both = pd.concat(
        [
            side.rename(columns={"source": "original_source"}).assign(
                source=name, threshold=thresholds_of(side), weight=weights_of(side)
            )
            for name, side in sides.items()
        ],
        ignore_index=True,
    )
    both.attrs = {"tuned_on_internal": scaled.attrs["tuned_on_internal"]}
    lines = lines_of(both, by, "the losses")
    floors = both["threshold"].groupby([lines, both["source"]]).min().groupby(level=0).max()
    raised = np.maximum(both["threshold"], floors[lines].to_numpy())
    kept, ours = (both["amount"] >= raised).to_numpy(), (both["source"] == "internal").to_numpy()
    losses, rows, fits = both.assign(threshold=raised)[kept], {}, {}
    for line, floor in floors.items():
        here, pair = lines == line, pairs.get(line)
        counts = [int((here & mask).sum()) for mask in (kept & ours, kept & ~ours, ~kept)]
        rows[line] = [
            floor,
            *counts,
            *((*pair.factor(), pair.name) if pair else (*[np.nan] * 3, "")),
        ]
        part = losses[lines[kept] == line].drop(columns="bank", errors="ignore")
        if part["amount"].nunique() > len(FAMILIES[family].parameters):
            fits[line] = fit_part(family, part)
            warn_of_fit(fits[line], f"Pooled losses, {line}")
    names = [
        "threshold",
        "internal",
        "external",
        "dropped",
        "factor",
        "lower",
        "upper",
        "from_fits",
    ]
    table = pd.DataFrame.from_dict(rows, "index", columns=names).rename_axis(by)
    if lost := [line for line in sorted(set(lines[ours])) if not table["internal"][line]]:
        warn(
            DataWarning(
                f"No internal loss of {listing(lost)} reaches the new threshold, so there is no "
                "frequency to go with the pooled severity. Check the factors, or the family."
            )
        )
    return Pooling(losses=losses, dropped=both[~kept], table=table, fits=fits)
