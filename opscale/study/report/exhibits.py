"""Tables as the report shows them. The workbook has the full ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from opscale.capital.predictive.assessment import ALL
from opscale.data.losses import thresholds_of
from opscale.estimation.summary import money, number, p_value
from opscale.study.outcome import Outcome

_MONEY = {
    "quantile",
    "internal",
    "scaled",
    "capital",
    "expected_loss",
    "value_at_risk",
    "expected_shortfall",
    "unexpected_loss",
    "allocated",
    "median",
    "largest",
    "total",
    "threshold",
    "frequency",
    "estimate",
    "loss",
    "median_factor",
}
_MOST_BANKS = 10


def shown(table: pd.DataFrame, amounts: tuple[str, ...] = ()) -> dict[str, Any]:
    """A table's headers and cells as text, and which columns hold numbers."""
    styles = dict.fromkeys([*_MONEY, *amounts], money)
    styles |= {"pvalue": p_value, "level": "{:.1%}".format, "simulation_error": "{:.0%}".format}
    columns = [
        [
            (styles.get(name, number) if isinstance(value, float) else number)(value)
            for value in table[name].tolist()
        ]
        for name in table
    ]
    return {
        # The headers of a matrix of amounts are the user's own labels.
        "headers": [name if name in amounts else name.replace("_", " ") for name in table],
        "numeric": [table[name].dtype.kind in "fiu" for name in table],
        "rows": list(zip(*columns, strict=True)),
    }


def overview(outcome: Outcome) -> pd.DataFrame:
    """The external, internal and scaled losses, a row each."""
    rows = []
    tables = {"External": outcome.inputs.external, "Internal": outcome.inputs.internal}
    for name, table in (tables | {"External, scaled": outcome.scaled}).items():
        if table is not None:
            floors = dict.fromkeys(
                map(money, (thresholds_of(table).min(), thresholds_of(table).max()))
            )
            years = table.get("year", pd.Series()).dropna()
            rows.append(
                {
                    "losses": name,
                    "rows": len(table),
                    "banks": str(table["bank"].nunique()) if "bank" in table else "",
                    "years": f"{years.min()} to {years.max()}" if len(years) else "",
                    "thresholds": " to ".join(floors),
                    "median": table["amount"].median(),
                    "largest": table["amount"].max(),
                }
            )
    return pd.DataFrame(rows)


def groups(losses: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The external losses by category, and by bank as the loss file names it."""
    losses = losses.assign(bank=losses["original_bank"]) if "original_bank" in losses else losses
    found = {}
    for name in (c for c in ("business_line", "event_type", "bank") if c in losses):
        grouped = losses.groupby(losses[name].astype(object).fillna("(empty)"))["amount"]
        table = grouped.agg(losses="size", median="median", largest="max", total="sum")
        table = table.sort_values("losses", ascending=False, kind="stable").reset_index()
        title = f"By {name.replace('_', ' ')}"
        if len(table) > _MOST_BANKS:
            title += f": the {_MOST_BANKS} of {len(table):,} with the most losses"
        found[title] = table[:_MOST_BANKS]
    return found


def matrix(outcome: Outcome) -> pd.DataFrame | None:
    """The headline's allocated capital, if its cells have two dimensions."""
    results, headline = outcome.results, outcome.headline
    ahead = headline is not None and headline.source == "forecast"
    cells = (results["forecast"] if ahead else results["capital"].results["scaled"]).cells
    if cells.index.nlevels != 2:
        return None
    # An assessment may span a whole line or type, and its "All" would read as a total.
    allocated = cells["allocated"].rename({ALL: "Not specified"})
    return allocated.unstack().fillna(0.0).reset_index()


def path(values: object) -> str:
    """A covariate's one value, its values by year, or its values by business line."""
    if isinstance(values, dict):
        return ", ".join(f"{path(value)} in {line}" for line, value in values.items())
    if isinstance(values, list):
        return ", ".join(map(path, values))
    if isinstance(values, float):
        return money(values) if abs(values) >= 1e6 else f"{values:,g}"
    return str(values)


def forecast_figures(interval: pd.DataFrame, level: float) -> pd.DataFrame:
    """The forecast's figures with their intervals, by their names in words."""
    names = {
        "value_at_risk": f"Annual loss, {100 * level:.10g}%",
        "expected_loss": "Mean annual loss",
        "frequency": "Losses a year",
    }
    return interval.rename(lambda name: names.get(name, f"Single loss, {name}")).reset_index()


def challenge(table: pd.DataFrame) -> pd.DataFrame:
    """Each assessed loss beside the model's and the nearest scaled external losses."""
    rows = table.reset_index()

    def between(low: str, high: str, word: str) -> list[str]:
        pairs = zip(rows[low], rows[high], strict=True)
        ends = [[money(x) for x in pair if not np.isnan(x)] for pair in pairs]
        return [f" {word} ".join(found) or "n/a" for found in ends]

    return pd.DataFrame(
        {
            "assessment": rows["assessment"],
            "years": rows["years"].map("{:,g}".format),
            "assessed": rows["assessed"],
            "model": rows["model"],
            "its interval": between("lower", "upper", "to"),
            "the assessment is": rows["verdict"].str.replace(" the model's interval", " it"),
            "implied years": rows["implied_years"],
            "larger external losses": rows["larger"],
            "the nearest": between("nearest_below", "nearest_above", "and"),
        }
    )


def stresses(projection: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each stress, or else for the baseline alone, the columns of each figure side by side."""
    base = projection.loc["baseline"]
    others = projection.index.unique("scenario").drop("baseline")
    sides = {name: {"baseline": base, "stress": projection.loc[name]} for name in others}
    found = {}
    for name, pair in (sides or {"baseline": {"baseline": base}}).items():
        columns = {
            (figure, side): table[figure].map(
                "{:.0%}".format if figure.startswith("P(") else money, na_action="ignore"
            )
            for figure in base
            for side, table in pair.items()
        }
        found[name] = pd.DataFrame(columns).fillna("")
    return found
