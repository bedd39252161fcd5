"""The public loss panels that the benchmarks share, read from the folder OPSCALE_SHARED names."""

import os
import warnings
from pathlib import Path

import pandas as pd

import opscale as ops

# Each panel's folder and threshold.
PANELS = {
    "US bank penalties": ("us-bank-penalties", 5e3),
    "Financial penalties": ("financial-penalties", 5e3),
    "Financial penalties from 1m": ("financial-penalties", 1e6),
    "Pipeline incidents": ("pipeline-incidents", 5e4),
    "Nursing home fines": ("nursing-home-fines", 1e4),
    "Wisconsin fund": ("wisconsin-fund", 1e4),
}
_FILES = {
    "us-bank-penalties": (["external.csv", "internal.csv"], "banks.csv"),
    "wisconsin-fund": (["claims.csv"], "entities.csv"),
}
_COLUMNS = {"PolicyNum": "bank", "Year": "year", "Claim": "amount", "BCcov": "assets"}


def load(name, shared=None):
    """A panel's losses from its threshold, each with its bank's ``assets``, and its bank table.

    A loss whose bank has no size in that year is left out.
    """
    shared = shared or os.environ.get("OPSCALE_SHARED")
    if not shared:
        raise SystemExit("Set OPSCALE_SHARED to the folder that holds data/.")
    folder, threshold = PANELS[name]
    files, sizes = _FILES.get(folder, (["losses.csv"], "banks.csv"))

    def read(file):
        table = pd.read_csv(Path(shared) / "data" / folder / file).rename(columns=_COLUMNS)
        return table.assign(bank=table["bank"].astype(str))

    banks = read(sizes)[["bank", "year", "assets"]].query("assets > 0")
    losses = pd.concat(map(read, files)).merge(banks, on=["bank", "year"])
    losses = losses[losses["amount"] >= threshold].reset_index(drop=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ops.OpscaleWarning)
        return ops.read_losses(losses, threshold), ops.read_banks(banks.reset_index(drop=True))
