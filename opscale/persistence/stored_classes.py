"""The only classes that a saved fit can name, each under the name that it is stored by."""

from opscale.estimation.design import Design
from opscale.estimation.results import Coefficients, Estimate
from opscale.regimes.lr_test import RegimeTest
from opscale.regimes.model import MarkovRegimes, RegimeFit
from opscale.regimes.periods import Labels
from opscale.regimes.prior import Prior
from opscale.scaling.digest import Digest, Histogram
from opscale.scaling.frequency.model import FrequencyScaling, FrequencyScalingFit
from opscale.scaling.from_coefficients import GivenDesign
from opscale.scaling.gamlss.family_selection import FamilyChoice
from opscale.scaling.gamlss.fit import GAMLSSFit
from opscale.scaling.gamlss.model import GAMLSS
from opscale.scaling.gamlss.stepwise import Stepwise
from opscale.scaling.hierarchical.cell_shares import CellShares
from opscale.scaling.hierarchical.fit import BankEffects, HierarchicalFit
from opscale.scaling.hierarchical.model import HierarchicalModel
from opscale.scaling.hierarchical.priors import Priors
from opscale.scaling.hierarchical.structure import Structure
from opscale.scaling.inference.bootstrap import Bootstrap
from opscale.scaling.inference.sensitivity import Sensitivity
from opscale.scaling.location_scale.model import LocationScale, LocationScaleFit
from opscale.scaling.location_scale.pooling import Pooling
from opscale.scaling.power_law.exponent_test import NaTest
from opscale.scaling.power_law.fit import PowerLawFit
from opscale.scaling.power_law.model import PowerLaw
from opscale.scaling.power_law.winsorize import Limit
from opscale.scaling.quantile.model import QuantileScaling, QuantileScalingFit
from opscale.scaling.rare_levels import MergedLevels
from opscale.scaling.return_levels import ScenarioPoints
from opscale.scaling.truncated.model import (
    CompetingFit,
    TruncatedRegression,
    TruncatedRegressionFit,
)
from opscale.scaling.truncated.profile import Profile
from opscale.scaling.truncated.specification import Specification
from opscale.scaling.uncertain_severity import UncertainSeverity
from opscale.selection.heckman.model import Heckman, HeckmanFit
from opscale.selection.reporting.likelihood import Excesses
from opscale.selection.reporting.model import ReportingBias, ReportingBiasFit
from opscale.selection.reporting.stability import ReportingStability
from opscale.severity.distributions.empirical import Empirical, SmoothedEmpirical
from opscale.severity.distributions.mixture import Mixture
from opscale.severity.distributions.parametric import Parametric, Shifted
from opscale.severity.distributions.splice import Splice
from opscale.severity.family_selection import Ranking
from opscale.severity.pot import TailFit
from opscale.severity.results import SeverityFit
from opscale.severity.sample import Sample
from opscale.severity.splice_fit import SpliceFit
from opscale.severity.tail_index import TailDiagnostics


def _method(name: str, model: type, fit: type) -> dict[str, type]:
    return {name: model, f"{name}Fit": fit}


CLASSES: dict[str, type] = {
    "estimation.Coefficients": Coefficients,
    "estimation.Design": Design,
    "estimation.Estimate": Estimate,
    "regimes.Labels": Labels,
    "regimes.MarkovRegimes": MarkovRegimes,
    "regimes.Prior": Prior,
    "regimes.RegimeFit": RegimeFit,
    "regimes.RegimeTest": RegimeTest,
    "scaling.Bootstrap": Bootstrap,
    "scaling.Digest": Digest,
    "scaling.FamilyChoice": FamilyChoice,
    "scaling.FrequencyFit": FrequencyScalingFit,
    "scaling.FrequencyScaling": FrequencyScaling,
    "scaling.GivenDesign": GivenDesign,
    "scaling.Histogram": Histogram,
    "scaling.Limit": Limit,
    "scaling.MergedLevels": MergedLevels,
    "scaling.NaTest": NaTest,
    "scaling.Pooling": Pooling,
    "scaling.Profile": Profile,
    "scaling.Rival": CompetingFit,
    "scaling.ScenarioPoints": ScenarioPoints,
    "scaling.Sensitivity": Sensitivity,
    "scaling.Stepwise": Stepwise,
    "scaling.UncertainLaw": UncertainSeverity,
    "hierarchical.BankEffects": BankEffects,
    "hierarchical.CellShares": CellShares,
    "hierarchical.Priors": Priors,
    "hierarchical.Specification": Specification,
    "hierarchical.Structure": Structure,
    **_method("scaling.Hierarchical", HierarchicalModel, HierarchicalFit),
    **_method("scaling.GAMLSS", GAMLSS, GAMLSSFit),
    **_method("scaling.LocationScale", LocationScale, LocationScaleFit),
    **_method("scaling.PowerLaw", PowerLaw, PowerLawFit),
    **_method("scaling.QuantileScaling", QuantileScaling, QuantileScalingFit),
    **_method("scaling.TruncatedRegression", TruncatedRegression, TruncatedRegressionFit),
    "selection.Excesses": Excesses,
    "selection.Heckman": Heckman,
    "selection.HeckmanFit": HeckmanFit,
    "selection.ReportingBias": ReportingBias,
    "selection.ReportingBiasFit": ReportingBiasFit,
    "selection.ReportingStability": ReportingStability,
    "severity.Empirical": Empirical,
    "severity.Mixture": Mixture,
    "severity.Parametric": Parametric,
    "severity.Ranking": Ranking,
    "severity.Sample": Sample,
    "severity.SeverityFit": SeverityFit,
    "severity.Shifted": Shifted,
    "severity.SmoothedEmpirical": SmoothedEmpirical,
    "severity.Splice": Splice,
    "severity.SpliceFit": SpliceFit,
    "severity.TailDiagnostics": TailDiagnostics,
    "severity.TailFit": TailFit,
}
