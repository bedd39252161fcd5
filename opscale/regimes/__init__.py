"""Markov regime switching."""

from opscale.regimes.fit import RegimeFit
from opscale.regimes.markov import MarkovRegimes
from opscale.regimes.prior import Prior
from opscale.regimes.series import loss_series
from opscale.regimes.single import RegimeTest

__all__ = ["MarkovRegimes", "Prior", "RegimeFit", "RegimeTest", "loss_series"]
