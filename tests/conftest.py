import json
import os
from pathlib import Path

import pandas as pd
import pytest

import opscale as ops


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("OPSCALE_SHARED")
    if not folder or not Path(folder, "reference").is_dir():
        pytest.skip("set OPSCALE_SHARED to the folder of reference results and real data")
    return Path(folder)


@pytest.fixture(scope="session")
def reference(shared):
    """Load a public data set and R's results on it."""

    def load(name):
        stem = shared / "reference" / name
        data = stem.with_suffix(".csv")
        results = json.loads(stem.with_suffix(".json").read_text(encoding="utf-8"))
        return (pd.read_csv(data) if data.exists() else None), results

    return load


@pytest.fixture(scope="session")
def penalties(shared):
    """The US bank penalties: external losses, bank table and internal losses."""
    folder = shared / "data" / "us-bank-penalties"
    return (
        ops.read_losses(folder / "external.csv", 5000),
        ops.read_banks(folder / "banks.csv"),
        ops.read_losses(folder / "internal.csv", 5000),
    )


@pytest.fixture(scope="session")
def wisconsin(shared):
    """The Wisconsin claims that have an entity-year, with no threshold, and the entities."""
    folder = shared / "data" / "wisconsin-fund"
    banks = ops.read_banks(folder / "entities.csv", columns={"bank": "PolicyNum"})
    claims = ops.read_losses(
        folder / "claims.csv", columns={"bank": "PolicyNum", "amount": "Claim"}
    )
    return ops.join_banks(claims, banks, drop_unmatched=True), banks


@pytest.fixture(scope="session")
def market():
    """A small simulated market. It is shared, so no test may change its tables."""
    return ops.simulate_market(1, n_banks=60, n_years=8, n_losses=1500)


@pytest.fixture(scope="session")
def tiny():
    return ops.simulate_market(2, n_banks=30, n_years=6, n_losses=700, n_internal=80)
