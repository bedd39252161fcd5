"""Experts' 1-in-c-year losses, added to a forecast or spliced into it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.capital.aggregate.intensity import ParetoPieces
from opscale.capital.cells import Cells, Key, spelled
from opscale.capital.predictive.rates import Rates
from opscale.data.basel import CATEGORIES
from opscale.data.checks import check_number
from opscale.errors import InputError, check_choice, did_you_mean, listing
from opscale.estimation.summary import money

CellLike: TypeAlias = str | Sequence[str] | Mapping[str, str] | None
ALL = "All"


@dataclass(frozen=True, eq=False)
class Assessment:
    r"""An expert's losses that are exceeded once in so many years, for `forecast`.

    Parameters
    ----------
    points : mapping of float to float
        The single loss by its return period in years, such as ``{20: 5e7, 100: 2e8}``.
    cell : str, tuple or mapping, optional
        A business line, an event type or both. By default the whole bank.
    combine : {"add", "splice"}
        ``"add"`` is a further risk on top of the data, with no loss below its first point. With
        ``"splice"`` the experts give the cell's whole tail above their first point, and the model
        gives the body, rescaled so that the number of losses stays as it was.
    name : str, optional
        What tables call it.

    Notes
    -----
    The rate of losses above :math:`q_c` is :math:`1 / c`. It is a power of the amount between two
    points, and beyond the last with the last slope. A single point takes the slope that the model
    has there. With :math:`\lambda` losses a year and the first point :math:`q_b`, the splice is

    .. math:: F(x) = \left(1 - \frac{1}{b \lambda}\right) F_e(x) + \frac{1}{b \lambda} F_u(x),

    where :math:`F_e` is the model's distribution below :math:`q_b` and :math:`F_u` the experts'
    above it. The experts' losses arrive as a Poisson process, which no regime or size moves.

    References
    ----------
    Gericke, M. and Raubenheimer, H. (2020). Using SAS OpRisk Global Data to Improve
    Decision-Making at a Bank. SAS Global Forum, paper 5069-2020. Equations 2 and 3.

    Examples
    --------
    >>> import opscale as ops
    >>> print(ops.capital.Assessment({20: 5e7, 100: 2e8}, cell="Retail Banking"))
    Retail Banking: 50m in 20 years, 200m in 100 years (add)
    """

    points: Mapping[float, float]
    cell: CellLike = None
    combine: Literal["add", "splice"] = "add"
    name: str | None = None

    def __post_init__(self) -> None:
        check_choice("combine", self.combine, ("add", "splice"))
        if not isinstance(self.points, Mapping | pd.Series) or not len(self.points):
            raise InputError(
                "An assessment needs losses by their return period in years, such as "
                "{20: 5e7, 100: 2e8}."
            )
        points = sorted(
            (check_number("A return period", years, 0), check_number("An assessed loss", loss, 0))
            for years, loss in self.points.items()
        )
        for (years, loss), (rarer, larger) in pairwise(points):
            if larger <= loss or rarer == years:
                raise InputError(
                    f"The assessment's 1-in-{rarer:g}-year loss, {money(larger)}, is not above its "
                    f"1-in-{years:g}-year loss, {money(loss)}. A rarer loss must be larger: "
                    "correct one of them."
                )
        object.__setattr__(self, "points", dict(points))

    @property
    def label(self) -> str:
        """Its name, or else its cell."""
        return self.name or " / ".join(_labels(self.cell)) or "Whole bank"

    def __str__(self) -> str:
        points = (f"{money(loss)} in {years:g} years" for years, loss in self.points.items())
        return f"{self.label}: {', '.join(points)} ({self.combine})"


def _labels(cell: CellLike) -> list[str]:
    if isinstance(cell, Mapping):
        return [str(label) for label in cell.values()]
    several = isinstance(cell, Sequence) and not isinstance(cell, str)
    return [str(label) for label in (cell if several else [cell]) if label is not None]  # type: ignore[union-attr]


def locate(cell: CellLike, cells: Cells) -> tuple[Key, Array]:
    """The key that some labels make, with "All" where they are silent, and the cells in it."""
    key = dict.fromkeys(cells.by, ALL)
    levels = {c: {*CATEGORIES.get(c, ()), *(k[i] for k in cells.keys)} for i, c in enumerate(key)}
    columns = list(cell) if isinstance(cell, Mapping) else [None] * len(_labels(cell))
    for column, label in zip(columns, _labels(cell), strict=True):
        free = [c for c in key if key[c] == ALL and column in (None, c)]
        if not (found := [c for c in free if spelled([label], c)[0] in levels[c]]):
            known = sorted({level for c in free for level in levels[c]} - {ALL})
            raise InputError(
                f"The forecast has no cell {label!r}.{did_you_mean(label, known)} "
                + (f"Its cells are by {listing(cells.by)}." if cells.by else "It has only a total.")
                + " Name one of them, leave the cell out, or add its column to the formula."
            )
        key[found[0]] = spelled([label], found[0])[0]
    inside = [
        all(part in (ALL, own) for part, own in zip(key.values(), other, strict=True))
        for other in cells.keys
    ]
    return tuple(key.values()), np.flatnonzero(inside)


def assessed(rates: Rates, assessments: Sequence[Assessment], threshold: float) -> Rates:
    """The rates with the experts' tails, each in the cell or the margin that it names."""
    if not assessments:
        return rates
    keys = [locate(one.cell, rates.cells)[0] for one in assessments]
    base, cells = rates, Cells.of(rates.cells.by, rates.cells.keys, keys)
    old = cells.codes(base.cells.keys)
    modelled, finite = np.zeros((len(cells), *base.modelled.shape[1:])), np.ones(len(cells), bool)
    modelled[old], finite[old] = base.modelled, base.finite
    own, caps, experts = base.own.copy(), dict[int, float](), []
    for one, cell in zip(assessments, cells.codes(keys), strict=True):
        inside = locate(one.cell, base.cells)[1]
        tail = _tail(one, base, inside, threshold)
        experts.append((int(cell), tail))
        if one.combine == "add":
            continue
        if caps.keys() & set(old[inside]):
            raise InputError(
                f"The spliced assessment {one.label!r} shares a cell with another, and a cell has "
                'one tail. Keep one, or make the other combine="add".'
            )
        factors = _body_factors(one, base, inside, tail)
        caps |= dict.fromkeys(old[inside].tolist(), tail.knots[0])
        modelled[old[inside]] *= factors[:, None, None]
        within = np.isin(base.amount_cells, inside)
        own[:, within] *= np.outer(factors, base.amounts[within] <= tail.knots[0])
    moved = replace(base, cells=cells, amount_cells=old[base.amount_cells], finite=finite)
    return replace(moved, modelled=modelled, own=own, caps=caps, experts=tuple(experts))


def _tail(one: Assessment, rates: Rates, inside: Array, threshold: float) -> ParetoPieces:
    years, losses = np.array(list(one.points.items())).T
    if losses[0] < threshold:
        raise InputError(
            f"The assessment {one.label!r} starts at {money(losses[0])}, below the forecast's "
            f"threshold of {money(threshold)}. Check its unit, or leave out that point."
        )
    if len(years) > 1:
        return ParetoPieces(losses, 1 / years)
    knots = losses[0] * np.array([1, 1.1])
    model = rates.mixed(inside if len(inside) else None).rate(
        np.maximum(knots, rates.knots[0] * knots / knots[0])
    )
    if not 1e-250 < model[1] < model[0]:
        raise InputError(
            f"The assessment {one.label!r} has one point, beyond any loss of the model, so its "
            "tail has no slope. Give a second point."
        )
    return ParetoPieces(knots, model / model[0] / years[0])


def _body_factors(one: Assessment, rates: Rates, inside: Array, tail: ParetoPieces) -> Array:
    """For each state, what keeps the cells' number of losses once the experts give the tail."""
    mixed, amounts = rates.mixed(inside), np.array([0.0, tail.knots[0]])
    whole, above = mixed.by_state(lambda part: part.rate(amounts)).T
    if not (whole > tail.rates[0]).all():
        raise InputError(
            f"The assessment {one.label!r} has a loss above {money(tail.knots[0])} once in "
            f"{1 / tail.rates[0]:g} years, but the model has only {whole.min():.2g} losses a year "
            'of any size there, so no body is left. Use combine="add", or start at a rarer point.'
        )
    if not (whole > above * (1 + 1e-9)).all():
        raise InputError(
            f"The model has no loss below {money(tail.knots[0])}, the first point of the "
            f'assessment {one.label!r}, so there is no body to splice. Use combine="add", or start '
            "at a larger point."
        )
    return (whole - tail.rates[0]) / (whole - above)
