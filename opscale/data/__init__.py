"""The loss table, the bank table, the files they come from, and a simulated market."""

from opscale.data.banks import join_banks
from opscale.data.basel import BUSINESS_LINES, EVENT_TYPES
from opscale.data.market import Market, simulate_market
from opscale.data.reading import read_banks, read_losses
from opscale.data.table import check_losses

__all__ = [
    "BUSINESS_LINES",
    "EVENT_TYPES",
    "Market",
    "check_losses",
    "join_banks",
    "read_banks",
    "read_losses",
    "simulate_market",
]
