"""The reader of format 1, which recorded each object's fields under their names in the code.

It rewrites a document as format 2, and so depends on no class. This file is frozen.
"""

from __future__ import annotations

from typing import Any

_REGRESSION = "warnings llf nobs converged cov_type _coefficients"
_SCALING = f"{_REGRESSION} model _designs _losses _banks"

# Every class of format 1, with its fields. A distribution (None) keeps its attributes as they are.
_FIELDS: dict[str, str | None] = {
    "estimation.Coefficients": "names values covariance df",
    "estimation.Design": "formula levels state terms aliased",
    "estimation.Estimate": "value se lower upper pvalue",
    "regimes.Labels": "per periods codes names",
    "regimes.MarkovRegimes": "n_regimes prior standardize starts seed per average",
    "regimes.Prior": "nu alpha beta",
    "regimes.RegimeFit": f"{_REGRESSION} model series history _smoothed _filtered",
    "regimes.RegimeTest": "warnings statistic pvalue pvalue_error replicates",
    "scaling.Bootstrap": "warnings fits failed _fit _values",
    "scaling.FamilyChoice": "warnings table best family _criterion _amounts _thresholds _weights",
    "scaling.FrequencyFit": (
        f"{_REGRESSION} model threshold _designs _periods _counts _empty _losses"
    ),
    "scaling.FrequencyScaling": "cov reference formula family zeros threshold count",
    "scaling.GAMLSS": "cov reference scale shape family reporting omit",
    "scaling.GAMLSSFit": f"{_SCALING} family ties infinite_mean_share reporting _lowest _highest",
    "scaling.GivenDesign": "formula levels state terms aliased factors",
    "scaling.GivenGAMLSSFit": (
        f"{_SCALING} family ties infinite_mean_share reporting _lowest _highest"
    ),
    "scaling.Limit": "column low high trim beyond",
    "scaling.LocationScale": "cov reference family by min_losses",
    "scaling.LocationScaleFit": f"{_SCALING} fits by",
    "scaling.MergedLevels": "warnings losses groups",
    "scaling.NaTest": (
        "warnings mean_exponent std_exponent difference expected_difference pvalue pvalue_error "
        "groups _size"
    ),
    "scaling.Pooling": "warnings losses dropped table fits",
    "scaling.PowerLaw": (
        "cov reference formula effects selection regimes winsorize trim omit shih size_unit"
    ),
    "scaling.PowerLawFit": (
        f"{_SCALING} rsquared sigma sigma_bank pseudo_rsquared rho regimes _standardised "
        "_selection _probit_rows _labels _limits"
    ),
    "scaling.Profile": "warnings value lower upper level cutoff table",
    "scaling.PublishedFit": (
        f"{_SCALING} rsquared sigma sigma_bank pseudo_rsquared rho regimes _standardised "
        "_selection _probit_rows _labels _limits"
    ),
    "scaling.QuantileScaling": "cov reference formula levels",
    "scaling.QuantileScalingFit": f"{_SCALING}",
    "scaling.Rival": "family coefficients behind",
    "scaling.ScenarioPoints": (
        "warnings table frequency share_below threshold n_internal _law _internal"
    ),
    "scaling.Sensitivity": "warnings table _elasticity",
    "scaling.Stepwise": "warnings fit selected trials _rule",
    "scaling.TruncatedRegression": "cov reference formula spread family reporting least_reported",
    "scaling.TruncatedRegressionFit": (
        f"{_SCALING} family identified reported_share _rivals _evidence"
    ),
    "scaling.UncertainLaw": "law threshold level largest draws pairs critical",
    "selection.Excesses": "z floors weights",
    "selection.Heckman": "cov reference outcome selection method start_rho",
    "selection.HeckmanFit": (
        f"{_REGRESSION} model sigma rho sigma_se rho_se n_selected pseudo_rsquared rsquared "
        "_references _residuals _index _weights"
    ),
    "selection.ReportingBias": "threshold cap significance cov",
    "selection.ReportingBiasFit": f"{_REGRESSION} model threshold statistic pvalue _excesses",
    "selection.ReportingStability": "warnings table suggested",
    "severity.Empirical": None,
    "severity.Mixture": None,
    "severity.Parametric": None,
    "severity.Ranking": "warnings table pvalues fits replicates",
    "severity.Sample": "amounts thresholds weights banks",
    "severity.SeverityFit": (
        "warnings family method llf nobs trimmed converged at_boundary cov_type _eta "
        "_covariance _df _sample"
    ),
    "severity.Shifted": None,
    "severity.SmoothedEmpirical": None,
    "severity.Splice": None,
    "severity.SpliceFit": "warnings distribution tail body llf at_boundary _coefficients",
    "severity.TailDiagnostics": "warnings table suggested stable",
    "severity.TailFit": (
        "warnings family method llf nobs trimmed converged at_boundary cov_type _eta "
        "_covariance _df _sample cutoff _whole"
    ),
}
# A field's key in format 2 is its name without the underscore, but for these.
_SCALING_KEYS = {"_losses": "data"}
# Fits from given coefficients had classes of their own, and an empty table of losses.
_GIVEN = {
    "scaling.GivenGAMLSSFit": "scaling.GAMLSSFit",
    "scaling.PublishedFit": "scaling.PowerLawFit",
}


def upgrade(value: Any) -> Any:
    """An encoded value of format 1, as format 2 encodes it. An unknown name is a KeyError."""
    if isinstance(value, list):
        return [upgrade(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value["type"] != "object":
        return {name: upgrade(part) for name, part in value.items()}
    stored, known = value["class"], _FIELDS[value["class"]]
    keys = {name: name.removeprefix("_") for name in (known or "").split()}
    keys |= _SCALING_KEYS if (known or "").startswith(_SCALING) else {}
    state = {keys[name] if known else name: upgrade(v) for name, v in value["fields"].items()}
    state |= {"data": None} if stored in _GIVEN else {}
    return {"type": "object", "class": _GIVEN.get(stored, stored), "state": state}
