"""The loss table, the bank table, the files they come from, and a simulated market."""

from opscale.data.banks import join_banks
from opscale.data.basel import BUSINESS_LINES, EVENT_TYPES
from opscale.data.market import Market, simulate_market
from opscale.data.matching import BankMatch, match_banks
from opscale.data.mergers import undo_mergers
from opscale.data.money import convert_currency, restate
from opscale.data.reading import read_banks, read_losses
from opscale.data.table import check_losses

__all__ = [
    "BUSINESS_LINES",
    "EVENT_TYPES",
    "BankMatch",
    "Market",
    "check_losses",
    "convert_currency",
    "join_banks",
    "match_banks",
    "read_banks",
    "read_losses",
    "restate",
    "simulate_market",
    "undo_mergers",
]
