"""Loss distributions: truncated fits, tails, splices and mixtures."""

from opscale.severity import stable
from opscale.severity.diagnostics import TailDiagnostics, tail_diagnostics
from opscale.severity.distribution import Distribution
from opscale.severity.empirical import Empirical, SmoothedEmpirical
from opscale.severity.fitted import SeverityFit
from opscale.severity.fitting import fit
from opscale.severity.mixture import Mixture, mix_empirical
from opscale.severity.parametric import from_params
from opscale.severity.peaks import TailFit, peaks_over_threshold
from opscale.severity.ranking import Ranking, rank
from opscale.severity.splice import Splice
from opscale.severity.splice_fit import SpliceFit, fit_splice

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
