"""Markov regime switching."""

from opscale.regimes.lr_test import RegimeTest
from opscale.regimes.model import MarkovRegimes, RegimeFit
from opscale.regimes.prior import Prior
from opscale.regimes.series import loss_series

__all__ = ["MarkovRegimes", "Prior", "RegimeFit", "RegimeTest", "loss_series"]
