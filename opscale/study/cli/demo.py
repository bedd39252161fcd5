"""The demonstration: a whole study on a simulated market, where the truth is known."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from opscale.data import Market, simulate_market
from opscale.data.shapes import as_consortium_extract, as_ledger, as_wide_table
from opscale.persistence.atomic import publish
from opscale.study.config import DEFAULT_METHODS, VERSION, Study, checked
from opscale.study.report.tables import as_csv


def _simulated(seed: int) -> tuple[Market, dict[str, pd.DataFrame]]:
    # A large bank, with about as many losses as its peers of that size have.
    market = simulate_market(seed, n_banks=80, n_internal=320, target_size=10)
    tables = {
        "external": market.external.drop(columns=["assets", "threshold"]).round({"amount": 2}),
        "banks": market.banks,
        "internal": market.internal.drop(columns=["assets", "threshold"]).round({"amount": 2}),
    }
    return market, tables


def write_files(folder: Path, seed: int) -> list[str]:
    """Write the simulated market as clean tables and as banks keep them, and name the files."""
    _, tables = _simulated(seed)
    tables |= {
        "ledger": as_ledger(tables["internal"], seed),
        "consortium": as_consortium_extract(tables["external"], tables["banks"], seed),
        "banks-wide": as_wide_table(tables["banks"]),
    }
    files = {f"simulated-{name}.csv": as_csv(table) for name, table in tables.items()}
    publish(folder, files)
    return list(files)


def demo_study(seed: int) -> tuple[Study, dict[str, pd.DataFrame]]:
    """A simulated market's study, and its tables by the names of their files."""
    market, tables = _simulated(seed)
    frames = {f"simulated-{role}.csv": table.copy() for role, table in tables.items()}
    for name, frame in frames.items():
        frame.attrs["source"] = name
    sections: dict[str, dict[str, object]] = {
        role: {"file": f"simulated-{role}.csv"} for role in tables
    }
    for role in ("external", "internal"):
        sections[role]["threshold"] = float(getattr(market, role)["threshold"].max())
    methods: list[dict[str, object]] = [{"name": name} for name in DEFAULT_METHODS[VERSION]]
    methods.append({"name": "heckman", "selection": "log(assets) + salary"})
    years = market.banks["year"]
    document = sections | {
        "version": VERSION,
        "title": "Demonstration on a simulated market",
        "simulated_elasticity": market.elasticity,
        "target": market.target,
        "methods": methods,
        "uncertainty": {"bootstrap": 39},
        "capital": {"window": [int(years.min()), int(years.max())]},
        "run": {"seed": seed},
    }
    return checked(document, "the demonstration"), frames
