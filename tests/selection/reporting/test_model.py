import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special

import opscale as ops
from opscale.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    ModelWarning,
)
from opscale.selection import ReportingBias, reporting_stability
from opscale.selection.reporting.likelihood import Excesses, log_mass, searched

TRUTH = [0.8, np.log(6e6), 0.5]


def table(z):
    return pd.DataFrame({"amount": 1e6 * np.exp(z), "threshold": 1e6})


def planted(seed, n):
    rng = np.random.default_rng(seed)
    z = rng.exponential(0.8, 8 * n)
    return table(z[rng.random(len(z)) < special.expit((z - np.log(6)) / 0.5)][:n])


@pytest.fixture(scope="module")
def losses():
    return planted(0, 4000)


@pytest.fixture(scope="module")
def fit(losses):
    return ReportingBias(1e6).fit(losses)


def kinds(result):
    return [type(warning) for warning in result.warnings]


def mass(floor, tail, midpoint, spread):
    def kernel(z):
        return np.exp(-z / tail + special.log_expit((z - midpoint) / spread))

    middle = max(floor, midpoint)
    pieces = [(floor, middle), (middle, middle + 2), (middle + 2, np.inf)]
    return sum(integrate.quad(kernel, *piece, epsabs=0, epsrel=1e-12)[0] for piece in pieces)


@pytest.mark.parametrize(
    "curve", [(1, 2, 0.5), (0.3, 5, 0.31), (2, -1, 0.05), (0.5, 30, 3), (0.05, 3, 4), (5, 3, 0.05)]
)
def test_the_normalising_integral_equals_adaptive_quadrature(curve):
    floors = np.array([3.0, 0.0, 0.5, 0.0])
    expected = [np.log(mass(floor, *curve)) for floor in floors]
    assert log_mass(floors, 1 / curve[0], curve[1], 1 / curve[2]) == pytest.approx(
        expected, abs=1e-8
    )


def test_derivatives_equal_differences():
    rng = np.random.default_rng(0)
    floors = rng.choice([0, 0.7], 50)
    likelihood = Excesses(floors + rng.exponential(1, 50), floors, rng.random(50)).likelihood()
    x = searched(0.7, 1.2, 0.4)
    _, gradient, hessian = likelihood(x)
    for i, step in enumerate(1e-5 * np.eye(3)):
        up, down = likelihood(x + step), likelihood(x - step)
        assert gradient[i] == pytest.approx((up[0] - down[0]) / 2e-5, rel=1e-6)
        assert hessian[i] == pytest.approx((up[1] - down[1]) / 2e-5, rel=1e-6)


def test_the_fit_is_the_maximum_of_the_papers_likelihood(fit, losses):
    z = np.log(losses["amount"].to_numpy() / 1e6)

    def minus_llf(p):
        return -(special.log_expit((z - p[1]) / p[2]) - z / p[0] - np.log(mass(0, *p))).sum()

    best = optimize.minimize(minus_llf, [1, 1.5, 0.4], method="Nelder-Mead", tol=1e-7)
    assert [fit.tail, fit.midpoint - np.log(1e6), fit.spread] == pytest.approx(best.x, rel=1e-5)
    assert fit.llf == pytest.approx(-best.fun - np.log(losses["amount"]).sum())
    assert fit.statistic == pytest.approx(2 * (len(z) * (1 + np.log(z.mean())) - best.fun))
    steps = 1e-3 * np.eye(3)
    hessian = [
        [
            sum(s * t * minus_llf(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6
            for b in steps
        ]
        for a in steps
    ]
    assert fit.bse.to_numpy() == pytest.approx(np.sqrt(np.diag(np.linalg.inv(hessian))), rel=2e-3)


@pytest.mark.parametrize("n", [4000, 30_000])
def test_a_planted_curve_is_recovered(n):
    fit = ReportingBias().fit(planted(1, n))
    assert (np.abs(fit.params - TRUTH) < 3 * fit.bse).all()
    assert fit.bse.max() < 0.15
    assert fit.converged
    assert fit.pvalue < 1e-10


def test_a_row_with_a_higher_threshold_is_fitted_from_there():
    losses = planted(2, 12_000)
    losses.loc[::2, "threshold"] = 4e6
    fit = ReportingBias().fit(losses[losses["amount"] >= losses["threshold"]])
    assert (np.abs(fit.params - TRUTH) < 3 * fit.bse).all()
    assert len(fit.plot().axes) == 2


def test_without_bias_the_test_seldom_rejects():
    rng = np.random.default_rng(3)
    pvalues = [ReportingBias().fit(table(rng.exponential(0.8, 300))).pvalue for _ in range(30)]
    assert np.sum(np.array(pvalues) < 0.05) <= 4
    assert 0.3 < np.mean(pvalues) < 0.8


def test_without_evidence_of_bias_the_weights_are_one():
    losses = table(np.random.default_rng(4).exponential(0.8, 500))
    fit = ReportingBias().fit(losses)
    assert kinds(fit) == [IdentificationWarning]
    with pytest.warns(IdentificationWarning, match="no evidence"):
        assert (fit.weights(losses) == 1).all()
    assert ReportingBias(significance=1).fit(losses).weights(losses).std() > 0


def test_weights_cover_losses_below_the_fitted_threshold(losses):
    fit = ReportingBias(2e6).fit(losses)
    assert fit.nobs == (losses["amount"] >= 2e6).sum()
    inverse = 1 + np.exp((fit.midpoint - np.log(losses["amount"])) / fit.spread)
    assert fit.weights(losses).to_numpy() == pytest.approx((inverse / inverse.mean()).to_numpy())
    assert fit.effective_size(losses) == pytest.approx(inverse.sum() ** 2 / (inverse**2).sum())


def test_a_cap_holds_after_normalising(fit, losses):
    capped, free = ReportingBias(1e6, cap=2).fit(losses).weights(losses), fit.weights(losses)
    assert (capped.max(), capped.mean()) == pytest.approx((2, 1))
    assert np.ptp((capped / free)[capped < 2]) < 1e-12
    assert free[capped < 2].max() < free[capped == 2].min()
    assert ReportingBias(1e6, cap=1e3).fit(losses).weights(losses).to_numpy() == pytest.approx(free)


def test_a_reporting_weight_is_applied_once_and_from_the_original_amount(fit, losses):
    sampled = losses.assign(weight=np.resize([1.0, 3.0], len(losses)))
    once = fit.weighted(sampled)
    assert once["weight"].to_numpy() == pytest.approx(sampled["weight"] * fit.weights(losses))
    pd.testing.assert_frame_equal(fit.weighted(once), once)
    assert fit.model.fit(once).tail == pytest.approx(fit.model.fit(sampled).tail)
    scaled = losses.assign(amount=9 * losses["amount"], original_amount=losses["amount"])
    assert fit.weights(scaled).equals(fit.weights(losses))
    with pytest.raises(ops.InputError, match="before scaling"):
        fit.model.fit(scaled)


def test_integer_weights_equal_repeated_rows(losses):
    counts = np.resize([1, 2, 3], len(losses))
    weighted = ReportingBias().fit(losses.assign(weight=counts))
    repeated = ReportingBias().fit(losses.loc[losses.index.repeat(counts)])
    assert weighted.params.to_numpy() == pytest.approx(repeated.params.to_numpy(), rel=1e-7)
    assert weighted.cov_type == "sandwich"


def test_the_bootstrap_test_and_the_fit_ignore_the_unit_and_the_order_of_rows():
    losses = planted(5, 60).assign(weight=np.resize([1, 2], 60))
    other = losses[::-1].assign(amount=losses["amount"] / 1e6, threshold=1.0)
    ours, theirs = (ReportingBias().fit(t) for t in (losses, other))
    assert theirs.midpoint == pytest.approx(ours.midpoint - np.log(1e6), abs=1e-5)
    test = ours.bootstrap_test(9, seed=1)
    assert (test.pvalue, test.pvalue_se) == pytest.approx((0.1, 0.1))
    null = table(np.random.default_rng(0).exponential(1, 60)).assign(weight=losses["weight"])
    tests = [ReportingBias().fit(t).bootstrap_test(9, seed=1) for t in (null, null[::-1])]
    assert tests[0].pvalue == tests[1].pvalue > 0.1


def test_a_lognormal_tail_is_not_passed_off_as_reporting_bias(market):
    fit = ReportingBias().fit(market.external)
    assert fit.detected
    assert ModelWarning in kinds(fit)
    assert kinds(ReportingBias().fit(planted(1, 4000))) == []


def test_a_gap_above_the_threshold_is_called_a_step():
    fit = ReportingBias().fit(table(2 + np.random.default_rng(6).exponential(0.8, 500)))
    assert kinds(fit) == [ConvergenceWarning]
    assert "step" in str(fit.warnings[0])
    assert fit.bse.isna().all()


def test_extreme_weights_are_warned_of(fit, losses):
    with pytest.warns(InferenceWarning, match="cap="):
        fit.weights(pd.concat([losses, pd.DataFrame({"amount": [1e4], "threshold": 0.0})]))


def test_the_suggested_threshold_is_where_the_model_starts_to_hold(losses):
    thresholds = [1e6, 2e6, 3e6, 5e6, 4e7]
    assert reporting_stability(losses, thresholds).suggested == 1e6
    spoilt = pd.concat([losses, table(np.random.default_rng(7).uniform(0, np.log(3), 3000))])
    result = reporting_stability(spoilt, thresholds)
    assert result.suggested == 3e6
    assert result.table.loc[3e6, "tail"] == pytest.approx(ReportingBias(3e6).fit(spoilt).tail)
    assert np.isnan(result.table.loc[4e7, "midpoint"])
    assert "3m" in str(result)
    assert [ax.get_xlabel() for ax in result.plot().axes] == ["Threshold"] * 3


def test_on_the_penalties_the_curve_runs_away(penalties):
    fit = ReportingBias().fit(penalties[0])
    assert "only 0.28% of the losses" in " ".join(map(str, fit.warnings))
    assert len(reporting_stability(penalties[0]).table) == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: ReportingBias(-1), "above 0"),
        (lambda t: ReportingBias(1e6, cap=1), "above 1"),
        (lambda t: ReportingBias(1e12).fit(t), "Lower the threshold"),
        (lambda t: ReportingBias().fit(t[["amount"]]), "no threshold"),
        (lambda t: ReportingBias().fit(t.assign(amount=2e6)), "several amounts"),
        (lambda t: reporting_stability(t, [1e6]), "two thresholds"),
    ],
)
def test_bad_input_is_refused(losses, call, message):
    with pytest.raises(ops.InputError, match=message):
        call(losses)
