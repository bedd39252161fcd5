import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import opscale as ops
from opscale.errors import IdentificationWarning, InferenceWarning
from opscale.regimes import MarkovRegimes, Prior
from opscale.regimes.em import draw_starts, run_em
from opscale.regimes.filter import Parameters, infer
from opscale.regimes.newton import PenalisedLikelihood

NONE = Prior(0, 0, 0)
# Table 18 of Simitzis (2012): each year's number of losses, and their total in millions.
COUNTS = [25, 23, 22, 26, 51, 37, 35, 18, 39, 24, 40, 46, 41, 39, 43, 57, 58]
TOTALS = [402.8, 297.24, 256.035, 494.75, 1004.4, 571.7, 617.6348, 171.523, 1525.347]
TOTALS += [684.4344, 3708.72, 7832.93, 1267.95, 3043.92, 28433.06, 4506.16, 5551.8]
THESIS = pd.Series(np.log(np.divide(TOTALS, COUNTS)), range(1994, 2011))


def switching(seed, n=200, means=(0, 2.5), leave=0.08):
    rng = np.random.default_rng(seed)
    states = np.cumsum(rng.random(n) < leave) % len(means)
    return np.array(means)[states] + rng.standard_normal(n) * (1 + 0.2 * states), states


def test_table_2_follows_from_table_18():
    fit = MarkovRegimes(prior=Prior(0.1, 0.1, 0.5), standardize=False).fit(THESIS)
    found = np.r_[fit.means, fit.variances, np.diag(fit.transition), fit.stationary[0]]
    np.testing.assert_allclose(found, [2.775, 4.488, 0.320, 1.205, 0.937, 0.932, 0.516], atol=0.002)
    errors = fit.bse.iloc[[0, 1, 2, 3, 4, 7]]
    np.testing.assert_allclose(errors, [0.205, 0.420, 0.155, 0.607, 0.076, 0.083], atol=0.002)
    assert fit.labels.tolist() == [int(year >= 2003) for year in THESIS.index]
    np.testing.assert_allclose(fit.durations, 1 / (1 - np.diag(fit.transition)))
    assert "2003 to 2010" in fit.summary()
    assert any(isinstance(w, InferenceWarning) and "17 periods" in str(w) for w in fit.warnings)


def test_the_estimates_satisfy_the_thesis_equations_m_to_p():
    fit = MarkovRegimes(standardize=False).fit(THESIS)
    y, p = THESIS.to_numpy()[:, None], fit.smoothed.to_numpy()
    np.testing.assert_allclose(fit.means, (p * y).sum(0) / (0.1 + p.sum(0)), rtol=1e-7)
    squares = (p * (y - fit.means) ** 2).sum(0) + 0.1 * fit.means**2
    np.testing.assert_allclose(fit.variances, (0.5 + squares / 2) / (0.1 + p.sum(0) / 2), rtol=1e-7)
    theta = Parameters(fit.means[:, None], fit.variances[:, None], fit.transition[..., None])
    stays = np.diag(infer(y, theta).moves[..., 0])
    shift = (fit.stationary[0] - p[0, 0]) * np.array([1, -1])
    np.testing.assert_allclose(np.diag(fit.transition), stays / (p[:-1].sum(0) + shift), rtol=1e-6)
    prior = (
        0.1 * fit.means**2 / 2 / fit.variances + 0.1 * np.log(fit.variances) + 0.5 / fit.variances
    )
    assert fit.history[-1] == pytest.approx(fit.llf - prior.sum())


@pytest.mark.parametrize("means", [(0, 2.5), (0, 1), (0, 4, 8)])
def test_without_a_prior_it_equals_statsmodels(means):
    y, k = 3 + 5 * switching(len(means), means=means)[0], len(means)
    fit = MarkovRegimes(k, NONE).fit(y)
    peer = MarkovRegression(y, k, switching_variance=True)
    point = np.r_[fit.transition[:, :-1].T.ravel(), fit.means, fit.variances]
    assert fit.llf == pytest.approx(peer.loglike(point), abs=1e-7)
    same = peer.smooth(point, cov_type="approx" if k == 2 else "none")
    np.testing.assert_allclose(fit.smoothed, same.smoothed_marginal_probabilities, atol=1e-7)
    np.testing.assert_allclose(fit.filtered, same.filtered_marginal_probabilities, atol=1e-7)
    if k == 2:
        np.testing.assert_allclose(fit.bse.iloc[[4, 6, 0, 1, 2, 3]], same.bse, rtol=1e-4)
        assert fit.aic == pytest.approx(same.aic)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert fit.llf >= peer.fit(cov_type="none").llf - 1e-7


@pytest.mark.parametrize("n", [1, 2, 5, 6])
def test_the_filter_equals_a_sum_over_every_path_with_a_gap(n):
    rng = np.random.default_rng(n)
    y = np.where(np.arange(n) == 2, np.nan, rng.standard_normal(n))
    means, variances, moves = rng.normal(size=3), rng.uniform(1, 2, 3), rng.dirichlet([1] * 3, 3)
    density = np.nan_to_num(stats.norm.pdf(y[:, None], means, np.sqrt(variances)), nan=1)
    first, joint = np.linalg.matrix_power(moves, 999)[0], np.zeros((3, n))
    for path in map(np.array, itertools.product(range(3), repeat=n)):
        chance = first[path[0]] * moves[path[:-1], path[1:]].prod()
        joint[path, range(n)] += chance * density[range(n), path].prod()
    state = infer(y[:, None], Parameters(means[:, None], variances[:, None], moves[..., None]))
    assert state.llf[0] == pytest.approx(np.log(joint[:, 0].sum()))
    np.testing.assert_allclose(state.smoothed[..., 0], joint / joint.sum(0))


def test_the_gradient_is_exact():
    y = np.r_[switching(0, 30)[0], np.nan, 1.0][:, None]
    objective = PenalisedLikelihood(y, draw_starts(y, 3, 1, np.random.default_rng(0)), Prior())
    x, steps = np.random.default_rng(1).normal(0, 0.3, (12, 1)), 1e-6 * np.eye(12)
    numeric = (objective.gradients(x + steps)[0] - objective.gradients(x - steps)[0]) / 2e-6
    np.testing.assert_allclose(objective.gradients(x)[1][:, 0], numeric, atol=1e-6)


@pytest.mark.parametrize(("k", "n", "prior"), [(2, 8, Prior()), (2, 60, NONE), (3, 25, Prior())])
def test_the_objective_never_falls_from_any_start(k, n, prior):
    y = np.column_stack([switching(seed, n, (0, seed % 3), 0.2)[0] for seed in range(6)])
    runs = run_em(y, draw_starts(y, k, 10, np.random.default_rng(0)), prior)
    assert min(np.diff(path).min(initial=0) for path in runs.history) > -1e-10
    assert ((runs.theta.transition > 0) & (runs.theta.transition < 1)).all()
    assert np.diff(MarkovRegimes(k, prior).fit(y[:, 1]).history).min() > -1e-10


def test_by_default_the_unit_does_not_change_the_regimes():
    fit = MarkovRegimes().fit(THESIS)
    for shift, factor in [(np.log(1e6), 1), (-3.6, 1), (0, 1e9)]:
        other = MarkovRegimes().fit(factor * THESIS.iloc[::-1] + shift)
        np.testing.assert_allclose(other.smoothed, fit.smoothed, atol=1e-7)
        np.testing.assert_allclose(other.means, factor * fit.means + shift, rtol=1e-7)
        np.testing.assert_allclose(other.bse["variance"], factor**2 * fit.bse["variance"], 1e-5)
    raw = MarkovRegimes(standardize=False)
    assert not raw.fit(THESIS + np.log(1e6)).labels.equals(raw.fit(THESIS).labels)


def test_three_regimes_are_recovered_and_ordered_whatever_the_seed():
    y, states = switching(0, 300, (9, 0, 4.5))
    fits = [MarkovRegimes(3, seed=seed, starts=8).fit(y) for seed in (0, 1, 2)]
    for fit in fits:
        assert (fit.labels == np.array([2, 0, 1])[states]).mean() > 0.97
        np.testing.assert_allclose(fit.params, fits[0].params, atol=1e-6)
        np.testing.assert_allclose(fit.means, [0, 4.5, 9], atol=0.4)
    assert fits[0].names == ("low", "middle", "high")
    ends = fits[0].conf_int().dropna()
    assert (ends.loc["variance"] > 0).all(axis=None)
    assert ends.loc["transition"].stack().between(0, 1).all()


def test_the_filter_survives_a_long_series_and_a_wild_outlier():
    y = switching(0, 20_000)[0][:, None]
    y[7] = 1e4
    theta = Parameters(np.array([[0], [2.5]]), np.ones((2, 1)), np.full((2, 2, 1), 0.5))
    state = infer(y, theta)
    exact = np.logaddexp(stats.norm.logpdf(y), stats.norm.logpdf(y, 2.5)) - np.log(2)
    assert state.llf[0] == pytest.approx(exact.sum(), rel=1e-12)
    assert np.isfinite(state.smoothed).all()


def test_the_prior_stops_a_variance_from_collapsing():
    y = np.r_[switching(3, 11, (0, 0))[0], 9.0]
    with pytest.warns(IdentificationWarning, match="Fewer than two periods"):
        assert MarkovRegimes().fit(y).variances.min() > 0.1 * y.var()
    with pytest.raises(ops.InputError, match="collapsed.*prior"):
        MarkovRegimes(prior=NONE).fit(np.repeat([0.0, 1.0], 10))
    with pytest.warns(IdentificationWarning, match="collapsed.*set aside"):
        assert MarkovRegimes(prior=NONE).fit(switching(0, 20)[0].round()).variances.min() > 1e-6


def test_a_skipped_year_is_a_period_without_losses():
    skipped = MarkovRegimes().fit(THESIS.drop([1998, 2006]))
    empty = MarkovRegimes().fit(THESIS.mask(THESIS.index.isin([1998, 2006])).to_numpy())
    np.testing.assert_allclose(skipped.smoothed, empty.smoothed)
    assert (skipped.nobs, skipped.labels[1998], skipped.labels[2006]) == (15, 0, 1)


def test_a_move_that_never_happens_has_no_standard_error():
    with pytest.warns(InferenceWarning, match="no standard error"):
        fit = MarkovRegimes().fit(np.tile([0, 9], 20) + switching(0, 40, (0, 0))[0])
    assert fit.converged
    assert fit.bse["transition"].isna().all()
    assert fit.bse["mean"].notna().all()


def test_the_bootstrap_tells_regimes_from_noise():
    model = MarkovRegimes(starts=5)
    real = model.fit(THESIS).test_single_regime(59, seed=1)
    assert (real.pvalue, real.replicates) == (1 / 60, 59)
    assert real.pvalue_error == pytest.approx(np.sqrt(59) / 60 / np.sqrt(59))
    assert "is rejected" in real.summary()
    noise = switching(5, 17, (0,))[0]
    first, second = (model.fit(y).test_single_regime(59) for y in (noise, 100 * noise + 7))
    assert first.pvalue == second.pvalue > 0.1
    single = stats.norm.logpdf(THESIS, THESIS.mean(), THESIS.std(ddof=0)).sum()
    assert real.statistic == pytest.approx(2 * (model.fit(THESIS).llf - single), abs=0.05)


def test_the_plot_shades_the_high_regime():
    (shade,) = MarkovRegimes().fit(THESIS).plot().axes[0].patches
    assert (shade.get_x(), shade.get_width()) == (8.5, 8)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: MarkovRegimes(1), "at least 2"),
        (lambda: MarkovRegimes(prior=(0, 0, 0)), "must be a Prior"),
        (lambda: Prior(nu=-1), "at least 0"),
        (lambda: MarkovRegimes().fit(THESIS[:4]), "at least 5 periods"),
        (lambda: MarkovRegimes().fit([]), "at least 5 periods"),
        (lambda: MarkovRegimes().fit([2.0] * 9), "constant"),
        (lambda: MarkovRegimes().fit([1, 2, 3, 4, -np.inf]), "not a finite number"),
        (lambda: MarkovRegimes().fit(np.ones((9, 2))), "one series"),
        (lambda: MarkovRegimes().fit(pd.concat([THESIS, THESIS])), "several values for '1994'"),
        (lambda: MarkovRegimes(per="quarter").fit(THESIS), "Pass the loss table"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(ops.InputError, match=message):
        attempt()
