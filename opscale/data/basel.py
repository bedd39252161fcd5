"""Basel's business lines and event types."""

from __future__ import annotations

import re

import pandas as pd

BUSINESS_LINES = (
    "Corporate Finance",
    "Trading and Sales",
    "Retail Banking",
    "Commercial Banking",
    "Payment and Settlement",
    "Agency Services",
    "Asset Management",
    "Retail Brokerage",
)
EVENT_TYPES = (
    "Internal Fraud",
    "External Fraud",
    "Employment Practices and Workplace Safety",
    "Clients, Products and Business Practices",
    "Damage to Physical Assets",
    "Business Disruption and System Failures",
    "Execution, Delivery and Process Management",
)
CATEGORIES: dict[str, tuple[str, ...]] = {
    "business_line": BUSINESS_LINES,
    "event_type": EVENT_TYPES,
}


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold().replace("&", "and"))


def standard_names(values: pd.Series, column: str) -> pd.Series:
    """Spell Basel's categories one way, and leave any other category as it is."""
    names = {_key(name): name for name in CATEGORIES[column]}
    return values.map(
        {value: names.get(_key(str(value)), value) for value in values.dropna().unique()}
    )
