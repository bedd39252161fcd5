"""Loss distributions: truncated fits, tails, splices and mixtures."""

from opscale.severity import stable
from opscale.severity.distributions.base import Distribution
from opscale.severity.distributions.empirical import Empirical, SmoothedEmpirical
from opscale.severity.distributions.mixture import Mixture, mix_empirical
from opscale.severity.distributions.parametric import from_params
from opscale.severity.distributions.splice import Splice
from opscale.severity.family_selection import Ranking, rank
from opscale.severity.fitting import fit
from opscale.severity.pot import TailFit, peaks_over_threshold
from opscale.severity.results import SeverityFit
from opscale.severity.splice_fit import SpliceFit, fit_splice
from opscale.severity.tail_index import TailDiagnostics, tail_diagnostics

__all__ = [
    "Distribution",
    "Empirical",
    "Mixture",
    "Ranking",
    "SeverityFit",
    "SmoothedEmpirical",
    "Splice",
    "SpliceFit",
    "TailDiagnostics",
    "TailFit",
    "fit",
    "fit_splice",
    "from_params",
    "mix_empirical",
    "peaks_over_threshold",
    "rank",
    "stable",
    "tail_diagnostics",
]
