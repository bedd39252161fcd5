"""The target's periods by cells, with their designs and its own losses, for any coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.capital.cells import Cells, spelled
from opscale.capital.predictive.lines import shares_by_size
from opscale.capital.predictive.periods import Periods, total
from opscale.capital.predictive.record import OwnRecord
from opscale.data.losses import weights_of
from opscale.errors import DataWarning, InputError, listing, warn
from opscale.estimation.summary import money
from opscale.scaling.base import ScalingFit
from opscale.scaling.hierarchical.structure import Structure
from opscale.scaling.line_sizes import LINE
from opscale.scaling.protocol import Matrices

Labels: TypeAlias = dict[str, Array]
_UNSEEN = 1e-6  # the peers' share of a cell in which only the target has had a loss


@dataclass(frozen=True, eq=False)
class Placed:
    """Own losses in cells. One whose cell is unknown has a row for each that it may be in.

    ``loss`` numbers the losses in rising order, ``share`` sums to 1 over each, and ``weight`` is
    its sampling weight.
    """

    loss: Array
    amount: Array
    period: Array
    cell: Array
    share: Array
    weight: Array

    def take(self, rows: Array) -> Placed:
        """The rows of some of the losses, whose weights then have mean 1."""
        *columns, share, weight = (column[rows] for column in vars(self).values())
        return Placed(*columns, share, weight * share.sum() / (weight @ share or 1))  # type: ignore[call-arg]


@dataclass(frozen=True, eq=False)
class Layout:
    """Everything in a forecast that does not depend on the coefficients.

    The periods are the record's years and then the states ahead. ``matrices`` has a row for each
    period and cell, and ``shares`` are the peers' by period. ``counts`` is the frequency's design
    by period or, if the fit has none, the log of the bank's size over today's.
    """

    structure: Structure
    periods: Periods
    record: OwnRecord | None
    threshold: float
    cells: Cells
    matrices: Matrices
    counts: Array
    shares: Array
    own: Placed

    @property
    def past(self) -> int:
        """The number of years in the record."""
        return len(self.periods.past)

    @property
    def joint(self) -> float:
        """The amount from which both the peers and the record speak."""
        return max(self.structure.floor, 0.0 if self.record is None else self.record.threshold)


def lay_out(
    fit: ScalingFit,
    structure: Structure,
    periods: Periods,
    record: OwnRecord | None,
    threshold: float | None,
) -> Layout:
    """Check the threshold, choose the cells, and evaluate the designs."""
    if structure.counts is None and record is None:
        raise InputError(
            "The fit has no frequency, and the target has no record. Fit the model with a bank "
            "table that lists the years without a loss too, or give the internal losses."
        )
    threshold = _threshold(structure, record, threshold)
    rows = [*periods.past, *periods.states]
    whole = pd.DataFrame([{name: total(value) for name, value in row.items()} for row in rows])
    whole["year"] = whole["year"].clip(*structure.years or (None, None))
    by_line = [name for name, value in rows[-1].items() if isinstance(value, Mapping)]
    peers = structure.shares.cells
    kept = _named_cells(peers, rows[-1], by_line)
    counted = [] if structure.counts is None else structure.counts.columns
    # A size that only the loss rows have is a line's, so the bank's total says nothing of shares.
    shares = structure.shares.at(whole.drop(columns=[c for c in by_line if c not in counted]))
    losses = pd.DataFrame({"amount": [], "year": []}) if record is None else record.losses
    losses = losses.sort_values(["amount", "year"])
    table, labels = _with_own_cells(peers[kept], losses)
    shares = np.hstack([shares[:, kept], np.full((len(rows), len(table) - kept.sum()), _UNSEEN)])
    keys = list(zip(*(spelled(table[c], c) for c in table), strict=True)) or [()]
    cells = Cells.of(list(table), keys)
    order = np.argsort(cells.codes(keys))
    table, shares = table.iloc[order], shares[:, order] / shares.sum(axis=1, keepdims=True)
    crossed = whole.drop(columns=list(table), errors="ignore").merge(table, how="cross")
    for name in by_line:
        lines = spelled(table[LINE], LINE)
        crossed[name] = [row[name].get(line, np.nan) for row in rows for line in lines]
        if name == by_line[0]:
            sizes = crossed[name].to_numpy(float).reshape(shares.shape)
            shares = shares_by_size(fit, structure, name, lines, sizes, shares)
    if structure.counts is not None:
        trend = structure.trend_matrix(whole, counts=True)
        counts = np.hstack([structure.counts.matrix(whole), trend])
    else:
        sizes = whole[fit.size_columns[:1]].to_numpy(float)
        counts = np.log(sizes / sizes[len(periods.past)]).sum(axis=1, keepdims=True)
    period = whole.index[: len(periods.past)].to_series(index=[row["year"] for row in periods.past])
    own = _placed(losses, labels, period[losses["year"]].to_numpy(int), cells, shares)
    matrices = fit.design_matrices(crossed)
    return Layout(structure, periods, record, threshold, cells, matrices, counts, shares, own)


def _threshold(structure: Structure, record: OwnRecord | None, given: float | None) -> float:
    own = record is not None and record.complete
    if given is None:
        return record.threshold if record is not None and own else structure.threshold
    lowest = min(structure.floor, np.inf if record is None else record.threshold)
    if given < lowest:
        raise InputError(
            f"No losses were recorded below {money(lowest)}, so a forecast from {money(given)} "
            "would rest on the family alone. Raise the threshold, or give internal losses that "
            "were recorded from there."
        )
    return given


def _named_cells(peers: pd.DataFrame, today: dict[str, Any], by_line: list[str]) -> Array:
    """The peers' cells that the target can have."""
    kept = np.ones(len(peers), dtype=bool)
    for name in (name for name in peers if name in today):
        kept &= (peers[name] == today[name]).to_numpy()
        warn(
            DataWarning(
                f"The target names a {name}, so all the losses of a bank of its size are taken to "
                f"be of {today[name]!r}. For that part of a wider bank, leave it out of the target "
                "and read its cell."
            )
        )
    for name in by_line:
        if LINE not in peers:
            raise InputError(
                f"A size for each business line needs {LINE!r} in the formula, so that the "
                "forecast can divide the losses among the lines. Add it."
            )
        lines = pd.Index(spelled(peers[LINE], LINE))
        if len(absent := lines[kept].difference(list(today[name]))):
            warn(
                DataWarning(
                    f"The target has no {name} for {listing(absent)}, so the forecast gives those "
                    "lines no losses, and the whole count to the others. If the bank has them, "
                    "give their sizes."
                )
            )
        if new := sorted(set(today[name]) - set(lines)):
            warn(
                DataWarning(
                    f"No peer has a loss in {listing(new)}. Its size raises the bank's count, "
                    "but those losses go to the other lines. Leave it out, and add an assessment."
                )
            )
        kept &= lines.isin(list(today[name]))
    if not kept.any():
        raise InputError("No peer has a loss in the categories that the target names. Name fewer.")
    return kept


def _with_own_cells(peers: pd.DataFrame, losses: pd.DataFrame) -> tuple[pd.DataFrame, Labels]:
    """The cells with the bank's new pairs of known levels, and its losses' known labels."""
    labels: Labels = {}
    values, unknown = [], []
    for name in peers:
        distinct = peers[name].unique()
        levels = dict(zip(spelled(distinct, name), distinct, strict=True))
        codes, own = pd.factorize(losses[name] if name in losses else np.full(len(losses), np.nan))
        known = spelled(own, name)
        labels[name] = np.array([k if k in levels else None for k in known] + [None], object)[codes]
        values.append(map(levels.get, labels[name]))
        new = sorted(set(known) - set(levels))
        if (len(levels) > 1 or new) and (lacking := pd.isna(labels[name]).sum()):
            unknown.append(f"the {name} of {lacking:,}" + (f" ({listing(new, 4)})" if new else ""))
    if unknown:
        warn(
            DataWarning(
                f"Among the bank's own {len(losses):,} losses, {' and '.join(unknown)} is missing "
                "or not among the forecast's, so those losses are spread over the cells as the "
                "peers' are. Label them as the external losses are labelled."
            )
        )
    seen = set(map(tuple, peers.to_numpy(object)))
    pairs = dict.fromkeys(zip(*values, strict=True))
    if not (added := [pair for pair in pairs if pair not in seen and None not in pair]):
        return peers, labels
    more = pd.DataFrame(added, columns=peers.columns).astype(peers.dtypes.to_dict())
    return pd.concat([peers, more]), labels


def _placed(
    losses: pd.DataFrame, labels: Labels, period: Array, cells: Cells, shares: Array
) -> Placed:
    possible = np.ones((len(losses), len(cells)), dtype=bool)
    for name, levels in zip(cells.by, zip(*cells.keys, strict=True), strict=True):
        own = labels[name][:, None]
        possible &= pd.isna(own) | (own == np.array(levels, dtype=object))
    possible[~possible.any(axis=1)] = True
    loss, cell = np.nonzero(possible)
    share = np.maximum(shares[period[loss], cell], 1e-300)
    weights = weights_of(losses) if len(losses) else np.empty(0)
    amounts = losses["amount"].to_numpy(float)
    share = share / np.bincount(loss, share)[loss]
    return Placed(loss, amounts[loss], period[loss], cell, share, weights[loss])
