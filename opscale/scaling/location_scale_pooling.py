"""Internal and rescaled external losses, joined above one threshold for each line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from opscale.data.losses import thresholds_of, weights_of
from opscale.errors import DataWarning, listing, warn
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, summarise
from opscale.scaling.location_scale_lines import Pair, fit_part, lines_of, warn_of_fit
from opscale.severity.families import FAMILIES
from opscale.severity.results import SeverityFit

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
