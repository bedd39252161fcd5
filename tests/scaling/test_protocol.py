"""A method that is written against the protocol alone works everywhere."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.estimation.results import Coefficients
from opscale.persistence.stored_classes import CLASSES
from opscale.scaling import DistributionalFit, ScalingFit, ScalingModel
from opscale.study.cli import main
from opscale.study.registry import METHODS, Entry

FORMULA, TARGET = "log(assets) + event_type", {"assets": 1e10}


def location(fit, matrices):
    return matrices["location"] @ fit.coefficients.values[:-1]


def sigma(fit):
    return np.exp(fit.coefficients.values[-1])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlainFit(ScalingFit):
    title = "Least squares"

    def transform(self, amounts, source, target, losses):
        return amounts * np.exp(location(self, target) - location(self, source))

    def residuals(self):
        centre = location(self, self.design_matrices(self.require_data()))
        return (np.log(self.data["amount"]) - centre) / sigma(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LognormalFit(DistributionalFit):
    """Its distribution is no family's, and one of its equations has no design."""

    title, transform = "Lognormal", PlainFit.transform

    def log_recorded(self, matrices, thresholds):
        return stats.lognorm.logsf(thresholds, sigma(self), scale=np.exp(location(self, matrices)))

    def mixture(self, matrices, threshold, shares):
        parts = [
            ops.severity.from_params("lognormal", threshold, meanlog=m, sdlog=sigma(self))
            for m in location(self, matrices)
        ]
        return ops.severity.Mixture(parts, shares / shares.sum())


@dataclass(frozen=True)
class Plain(ScalingModel):
    formula: str
    result = PlainFit

    def formulas(self):
        return {"location": self.formula}

    def estimate(self, sample):
        x, y = sample.matrices["location"], np.log(sample.table["amount"].to_numpy())
        beta = np.linalg.lstsq(x, y)[0]
        sd = np.std(y - x @ beta)
        covariance = np.diag(np.full(len(beta) + 1, 0.5 / len(y)))
        covariance[:-1, :-1] = sd**2 * np.linalg.inv(x.T @ x)
        terms = {"location": sample.designs["location"].terms, "spread": ["log_sigma"]}
        return self.result(
            model=self,
            designs=sample.designs,
            data=sample.table,
            banks=sample.banks,
            llf=np.nan,
            nobs=len(y),
            converged=True,
            cov_type="classical",
            _coefficients=Coefficients.of(terms, [beta, np.log(sd)], covariance),
        )


class Lognormal(Plain):
    result = LognormalFit


@pytest.fixture(scope="module")
def fits(tiny):
    """The method, and the built-in one that gives the same estimates."""
    return [model(FORMULA).fit(tiny.external) for model in (Plain, ops.PowerLaw)]


def test_it_scales_and_is_compared(fits, tiny):
    scaled = [fit.scale(tiny.external, TARGET) for fit in fits]
    pd.testing.assert_frame_equal(*scaled)
    ours, theirs = (
        ops.compare(table, tiny.internal, fit=fit) for table, fit in zip(scaled, fits, strict=True)
    )
    assert ours.statistic == pytest.approx(theirs.statistic)
    assert ours.pvalue == pytest.approx(theirs.pvalue, abs=0.1)


def test_it_is_ranked(fits, tiny):
    models = {"ours": fits[0].model, "theirs": fits[1].model}
    scores = ops.validation.leaderboard(models, tiny.external).table["score"]
    assert scores["ours"] == pytest.approx(scores["theirs"])


def test_it_is_resampled(fits):
    ours, theirs = (fit.bootstrap(10).elasticity() for fit in fits)
    assert vars(ours) == pytest.approx(vars(theirs))


def test_a_method_that_counts_bank_years_has_them_resampled(tiny):
    panels = []

    class Counting(Plain):
        needs_panel = True

        def estimate(self, sample):
            panels.append(sample.banks)
            assert set(sample.table["bank"]) <= set(sample.banks["bank"])
            return super().estimate(sample)

    Counting(FORMULA).fit(tiny.external, tiny.banks).bootstrap(2)
    assert [panel["bank"].nunique() for panel in panels] == [tiny.banks["bank"].nunique()] * 3
    assert not panels[1]["assets"].equals(panels[2]["assets"])


def test_its_own_distribution_gives_quantiles_and_a_test_of_fit(tiny):
    losses = tiny.external[:150].drop(columns="threshold")
    ours, theirs = (
        model.fit(losses)
        for model in (
            Lognormal("log(assets)"),
            ops.TruncatedRegression("log(assets)", "1", "lognormal", False, cov="classical"),
        )
    )
    pd.testing.assert_frame_equal(ours.quantiles(TARGET), theirs.quantiles(TARGET), rtol=1e-4)
    tests = [ops.validation.goodness_of_fit(fit, 3) for fit in (ours, theirs)]
    pd.testing.assert_frame_equal(*tests, rtol=1e-4)


def test_it_runs_in_a_study_and_is_saved(fits, tiny, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "plain", Entry(Plain))
    monkeypatch.setitem(CLASSES, "scaling.Plain", Plain)
    monkeypatch.setitem(CLASSES, "scaling.PlainFit", PlainFit)
    monkeypatch.chdir(tmp_path)
    tiny.external.to_csv("external.csv", index=False)
    tiny.internal.to_csv("internal.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'version = 1\n[target]\nassets = 1e10\n[external]\nfile = "external.csv"\n[internal]\n'
        f'file = "internal.csv"\n[[methods]]\nname = "plain"\nformula = "{FORMULA}"\n'
        "[uncertainty]\nbootstrap = 5\n[capital]\nreplicates = 0\nby = []\n"
    )
    with pytest.raises(SystemExit) as stop:
        main(["run", "study.toml", "--out", "out"])
    assert not stop.value.code
    expected = fits[1].scale(tiny.external, TARGET)["amount"].to_numpy()
    assert pd.read_csv("out/scaled.csv")["amount"].to_numpy() == pytest.approx(expected)
    tables = json.loads((tmp_path / "out" / "results.json").read_text())["tables"]
    assert {"tests", "leaderboard", "capital"} <= set(tables)
    again = ops.load_fit("out/fit.json").scale(tiny.external, TARGET)
    assert again["amount"].to_numpy() == pytest.approx(expected)
