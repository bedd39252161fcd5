"""The loss table, the bank table, the files they come from, and a simulated market."""

from opscale.data.banks import join_banks
from opscale.data.basel import BUSINESS_LINES, EVENT_TYPES
from opscale.data.currency import convert_currency, restate
from opscale.data.losses import check_losses
from opscale.data.matching import BankMatch, match_banks
from opscale.data.mergers import undo_mergers
from opscale.data.readers import read_banks, read_losses
from opscale.data.simulate import Market, simulate_market
from opscale.data.sizes import interpolate_sizes

__all__ = [
    "BUSINESS_LINES",
    "EVENT_TYPES",
    "BankMatch",
    "Market",
    "check_losses",
    "convert_currency",
    "interpolate_sizes",
    "join_banks",
    "match_banks",
    "read_banks",
    "read_losses",
    "restate",
    "simulate_market",
    "undo_mergers",
]
