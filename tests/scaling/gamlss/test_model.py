import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import opscale as ops
from opscale.errors import ConvergenceWarning, DataWarning, ModelWarning, TailWarning
from opscale.estimation.likelihood import Block, Likelihood
from opscale.scaling.gamlss.families import EXCESSES
from opscale.scaling.gamlss.likelihood import Response
from opscale.scaling.gamlss.model import GAMLSS
from opscale.scaling.gamlss.plots import simulated_quantiles, worm
from opscale.selection import ReportingBias

U = 1e6
# SciPy's law of each family's variable, and the planted intercepts of its scale and shape.
FAMILIES = {
    "gamma": (lambda s, a: stats.gamma(a, scale=s), -0.8, 0.4),
    "lognormal": (lambda s, a: stats.lognorm(a, scale=s), -0.5, -0.5),
    "weibull": (lambda s, a: stats.weibull_min(a, scale=s), -0.2, 0.6),
    "inverse_gaussian": (lambda s, a: stats.invgauss(1 / a, scale=s * a), -0.8, 1.2),
    "gpd": (lambda s, a: stats.genpareto(a, scale=s), 14.0, -0.9),
    "pareto": (lambda s, a: stats.lomax(a, scale=s), -1.5, 1.3),
    "log_gpd": (lambda s, a: stats.genpareto(a, scale=s), -2.5, -1.3),
}
SCALE, SHAPE = "log(size) + line", "log(size)"


def simulate(family="gamma", n=3000, seed=0):
    rng = np.random.default_rng(seed)
    law, scale, shape = FAMILIES[family]
    x, line = rng.uniform(-1.5, 1.5, n), rng.choice(["a", "b"], n)
    v = law(np.exp(scale + 0.2 * x + 0.3 * (line == "b")), np.exp(shape - 0.1 * x)).rvs(n, rng)
    amounts = U + v if family == "gpd" else U * np.exp(v)
    return pd.DataFrame({"amount": amounts, "threshold": U, "size": np.exp(x), "line": line})


def variable(family, amounts):
    return amounts - U if family == "gpd" else np.log(amounts / U)


def scipy_law(fit, size, line):
    b, x = fit.params.to_numpy(), np.log(size)
    scale, shape = b[0] + b[1] * x + b[2] * (line == "b"), b[3] + b[4] * x
    return FAMILIES[fit.family][0](np.exp(scale), np.exp(shape))


def kinds(result):
    return [type(warning) for warning in result.warnings]


@pytest.fixture(scope="module", params=FAMILIES)
def each(request):
    losses = simulate(request.param)
    return GAMLSS(SCALE, SHAPE, request.param).fit(losses), losses


@pytest.fixture(scope="module")
def losses():
    return simulate()


@pytest.fixture(scope="module")
def fit(losses):
    return GAMLSS(SCALE, SHAPE).fit(losses)


@pytest.mark.parametrize(("cov", "key"), [("classical", "se"), (None, "se_sandwich")])
def test_the_gamma_equals_rs_gamlss(reference, cov, key):
    data, case = reference("gamlss_gamma")
    results = case["results"]
    losses = data.assign(amount=U * np.exp(data["rent"] / 1000), threshold=U, weight=data["w"])
    model = GAMLSS("area + year + noheat + loc2 + loc3", "area + year + noheat", cov=cov)
    fit = model.fit(losses)
    # R's mean is the scale times the shape, and its sigma is the shape to the power -1/2.
    to_r = np.eye(10)
    to_r[:4, 6:], to_r[6:, 6:] = np.eye(4), -np.eye(4) / 2
    values = to_r @ fit.params.to_numpy() + np.log(1000) * np.eye(10)[0]
    se = np.sqrt(np.diag(to_r @ fit.cov_params().to_numpy() @ to_r.T))
    mean_weight = data["w"].mean()  # R does not normalise its weights

    def flat(name):
        return [*results[name]["mu"].values(), *results[name]["sigma"].values()]

    assert values == pytest.approx(flat("coef"), rel=1e-8)
    assert se / (mean_weight**0.5 if cov else 1) == pytest.approx(flat(key), rel=1e-6)
    jacobian = data["w"] @ np.log(losses["amount"] / 1000)
    assert fit.llf * mean_weight + jacobian == pytest.approx(results["loglik"], abs=1e-5)


def test_planted_coefficients_are_recovered(each):
    fit, _ = each
    _, scale, shape = FAMILIES[fit.family]
    assert fit.converged
    assert (np.abs(fit.params - [scale, 0.2, 0.3, shape, -0.1]) < 3.3 * fit.bse).all()
    assert fit.bse.max() < 0.2


def test_the_likelihood_and_residuals_are_scipys_on_the_money_scale(each):
    fit, losses = each
    law, v = scipy_law(fit, losses["size"], losses["line"]), variable(fit.family, losses["amount"])
    jacobian = 0 if fit.family == "gpd" else np.log(losses["amount"]).sum()
    assert fit.llf == pytest.approx(law.logpdf(v).sum() - jacobian, abs=1e-6)
    assert fit.residuals().to_numpy() == pytest.approx(special.ndtri(law.cdf(v)), abs=1e-6)


def test_derivatives_equal_differences(each):
    fit, losses = each
    response = Response.of(losses[:80], EXCESSES[fit.family])
    blocks = [Block.of(matrix) for matrix in fit.design_matrices(losses[:80]).values()]
    likelihood = Likelihood(response.rows, blocks, np.linspace(0.5, 2, 80))
    x = likelihood.point(fit.params.to_numpy())
    _, gradient, hessian = likelihood(x)
    for i, step in enumerate(1e-5 * np.eye(5)):
        up, down = likelihood(x + step), likelihood(x - step)
        assert gradient[i] == pytest.approx((up[0] - down[0]) / 2e-5, abs=1e-6)
        assert hessian[i] == pytest.approx((up[1] - down[1]) / 2e-5, abs=1e-6)


@pytest.mark.parametrize("floor", [U, 1.1 * U])
def test_scaling_matches_quantiles_and_the_threshold_stays(each, floor):
    fit, losses = each
    rows = losses[losses["amount"] >= floor][:300].assign(threshold=floor)
    scaled = fit.scale(rows, {"size": 2.0})

    def chance(table):
        law = scipy_law(fit, table["size"], table["line"])
        return law.sf(variable(fit.family, table["amount"])) / law.sf(variable(fit.family, floor))

    assert chance(scaled) == pytest.approx(chance(rows), rel=1e-7)
    assert (scaled["threshold"] == floor).all()


def test_the_distribution_of_a_mix_of_cells(each):
    fit, _ = each
    laws = [scipy_law(fit, 2.0, line) for line in "ab"]
    mixed = fit.distribution({"size": 2.0}, 1.2 * U, {"line": {"a": 1, "b": 3}})
    v, start = variable(fit.family, 3 * U), variable(fit.family, 1.2 * U)
    expected = np.dot([0.25, 0.75], [law.sf(v) / law.sf(start) for law in laws])
    assert mixed.sf(3 * U) == pytest.approx(expected)
    assert mixed.isf(expected) == pytest.approx(3 * U)
    cell = fit.distribution({"size": 2.0, "line": "a"})
    assert (cell.pdf(0.99 * U), cell.cdf(U), cell.ppf(0)) == (0, 0, U)
    assert integrate.quad(cell.pdf, U, 3 * U)[0] == pytest.approx(laws[0].cdf(v), rel=1e-6)
    assert np.mean(cell.rvs(4000, seed=0) > cell.median()) == pytest.approx(0.5, abs=0.03)


def test_the_mean_is_the_integral_or_is_called_infinite(each):
    fit, _ = each
    target, law = {"size": 1.0, "line": "a"}, scipy_law(fit, 1.0, "a")
    if fit.family in ("lognormal", "pareto", "log_gpd"):
        with pytest.warns(TailWarning, match="infinite for 100% of the target's"):
            assert fit.distribution(target).mean() == np.inf
        return
    for floor in (U, 2 * U):
        if fit.family == "gpd":
            beyond = integrate.quad(lambda r: law.sf(U * r), floor / U - 1, np.inf)[0]
            ratio = floor / U + beyond / law.sf(floor - U)
        else:
            ratio = law.expect(np.exp, lb=np.log(floor / U), ub=60, conditional=True)
        assert fit.distribution(target, floor).mean() == pytest.approx(U * ratio, rel=1e-5)


def test_the_elasticity_is_that_of_the_median(each):
    fit, losses = each
    rows = losses[:400]
    small = GAMLSS(SCALE, SHAPE, fit.family).fit(rows) if fit.family != "pareto" else fit
    rows = small.require_data()

    def effect(other):
        up, down = (
            scipy_law(other, rows["size"] * k, rows["line"]).median() for k in (1.001, 0.999)
        )
        change = np.log((U + up) / (U + down)) if fit.family == "gpd" else up - down
        return change.mean() / np.log(1.001 / 0.999)

    steps = 1e-4 * np.eye(5)
    slopes = [effect(small.with_params(small.params.to_numpy() + s)) - effect(small) for s in steps]
    assert small.elasticity().value == pytest.approx(effect(small), rel=1e-3)
    se = np.sqrt(slopes @ small.cov_params().to_numpy() @ slopes) / 1e-4
    assert small.elasticity().se == pytest.approx(se, rel=5e-3)


def test_integer_weights_equal_repeated_rows_even_with_ties(losses):
    tied = losses.assign(amount=losses["amount"].round(-5))
    counts = np.random.default_rng(1).integers(1, 5, len(losses))
    weighted = GAMLSS(SCALE, SHAPE).fit(tied.assign(weight=counts))
    repeated = GAMLSS(SCALE, SHAPE).fit(tied.loc[tied.index.repeat(counts)])
    assert weighted.ties == (tied["amount"] == U).sum() > 0
    assert weighted.params.to_numpy() == pytest.approx(repeated.params.to_numpy(), abs=1e-9)


def test_ties_are_counted_and_one_near_tie_cannot_drive_the_fit(fit, losses):
    tied = losses.assign(amount=losses["amount"].round(-5))
    rounded = GAMLSS(SCALE, SHAPE).fit(tied)
    assert DataWarning in kinds(rounded)
    assert np.isfinite(rounded.residuals()).all()
    assert (rounded.scale(tied, {"size": 3})["amount"][tied["amount"] == U] == U).all()
    near = GAMLSS(SCALE, SHAPE).fit(pd.concat([tied, tied[:1].assign(amount=U + 0.01)]))
    assert (np.abs(near.params - rounded.params) < fit.bse).all()
    assert (np.abs(rounded.params - fit.params) < 3 * fit.bse).all()


def test_neither_the_unit_nor_the_order_of_rows_matters(fit, losses):
    other = losses[::-1].assign(amount=losses["amount"] / 7e5, threshold=U / 7e5)
    refit = fit.model.fit(other)
    assert refit.params.to_numpy() == pytest.approx(fit.params.to_numpy(), abs=1e-9)
    ours, theirs = (
        simulated_quantiles(f._fitted_rows(), 2000, 1, None).to_numpy() for f in (fit, refit)
    )
    assert theirs * 7e5 == pytest.approx(ours)


def test_scaling_composes_and_leaves_a_loss_at_its_own_bank_alone(fit, losses):
    through = fit.scale(fit.scale(losses, {"size": 4.0}), {"size": 0.5})
    pd.testing.assert_frame_equal(through, fit.scale(losses, {"size": 0.5}), rtol=1e-9)
    own = losses[losses["line"] == "a"]
    assert fit.scale(own, {"line": "a"})["amount"].equals(own["amount"])


def test_a_loss_far_in_the_tail_keeps_its_chance(fit):
    loss = pd.DataFrame({"amount": [1e250], "threshold": U, "size": 4.0, "line": "a"})
    scaled = fit.scale(loss, {"size": 1.0})["amount"].item()
    here, there = (fit.distribution({"size": s, "line": "a"}) for s in (4.0, 1.0))
    assert here.logsf(1e250) < -750
    assert there.logsf(scaled) == pytest.approx(here.logsf(1e250))


@pytest.mark.parametrize("spline", ["bs(x, df=6)", "cr(x, df=6, constraints='center')"])
def test_a_spline_follows_a_planted_curve(spline):
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 1, 6000)
    z = rng.gamma(2, np.exp(-1 + 0.5 * np.sin(6 * x)))
    fit = GAMLSS(spline, spline).fit(pd.DataFrame({"amount": np.exp(z), "threshold": 1, "x": x}))
    for at in (0.25, 0.5, 0.8):
        truth = stats.gamma(2, scale=np.exp(-1 + 0.5 * np.sin(6 * at))).median()
        assert np.log(fit.distribution({"x": at}).median()) == pytest.approx(truth, rel=0.07)


def test_an_infinite_mean_is_warned_of_where_it_is(fit, losses):
    heavy = losses.assign(amount=U * (losses["amount"] / U) ** 1.6)
    refit = fit.model.fit(heavy)
    scales = scipy_law(refit, heavy["size"], heavy["line"]).kwds["scale"]
    assert 0 < refit.infinite_mean_share == pytest.approx((scales >= 1).mean())
    assert (kinds(fit), kinds(refit)) == ([], [TailWarning])
    with pytest.warns(TailWarning, match="100% of the scaled"):
        refit.scale(heavy, {"size": 4.0, "line": "b"})
    assert np.isfinite(refit.distribution({"size": 0.3, "line": "a"}).mean())


@pytest.fixture(scope="module")
def biased():
    rng = np.random.default_rng(3)
    z = rng.exponential(0.7, 8000)
    z = z[rng.random(len(z)) < special.expit((z - 1.2) / 0.4)]
    return pd.DataFrame({"amount": U * np.exp(z), "threshold": U, "size": 1 + rng.random(len(z))})


def test_reporting_weights_undo_the_bias_and_are_applied_once(biased):
    fit = GAMLSS("log(size)", reporting=True).fit(biased)
    assert (np.abs(fit.params - [np.log(0.7), 0, 0]) < 3 * fit.bse).all()
    weighted = ReportingBias().fit(biased).weighted(biased)
    assert fit.params.equals(GAMLSS("log(size)").fit(weighted).params)
    for table in (biased, weighted):
        twice = fit.scale(fit.scale(table, {"size": 2}), {"size": 1.2})
        assert twice["weight"].to_numpy() == pytest.approx(weighted["weight"].to_numpy())
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_errors_include_the_reporting_curve_as_the_bootstrap_does(biased):
    fit = GAMLSS("1", reporting=True).fit(biased)
    known = GAMLSS("1").fit(fit.reporting.weighted(biased))
    drawn = fit.bootstrap(40, seed=0).bse
    assert fit.bse.to_numpy() == pytest.approx(drawn.to_numpy(), rel=0.3)
    assert known.bse.to_numpy() != pytest.approx(drawn.to_numpy(), rel=0.3)


def test_a_higher_threshold_leaves_a_true_model_where_it_was(fit):
    table = fit.sensitivity({"size": 2.0}, thresholds=[1.3 * U], largest=[1]).table
    assert table["99% loss"].iloc[1] == pytest.approx(table["99% loss"].iloc[0], rel=0.15)


def test_each_loss_is_measured_from_its_own_threshold(fit, losses):
    factor = np.resize([1.0, 5.0], len(losses))
    mixed = losses.assign(amount=losses["amount"] * factor, threshold=U * factor)
    refit = fit.model.fit(mixed)
    assert refit.params.to_numpy() == pytest.approx(fit.params.to_numpy())
    assert kinds(refit) == [ModelWarning]
    ours, theirs = (f.scale(t, {"size": 2})["amount"] for f, t in ((fit, losses), (refit, mixed)))
    assert theirs.to_numpy() == pytest.approx(ours.to_numpy() * factor)


def test_the_gpd_needs_no_threshold():
    losses = simulate("gpd")
    above = GAMLSS(SCALE, family="gpd").fit(losses)
    excesses = losses.drop(columns="threshold").assign(amount=losses["amount"] - U)
    bare = GAMLSS(SCALE, family="gpd").fit(excesses)
    assert bare.params.to_numpy() == pytest.approx(above.params.to_numpy(), abs=1e-6)
    ours, theirs = above.scale(losses, {"size": 2}), bare.scale(excesses, {"size": 2})
    assert theirs["amount"].to_numpy() + U == pytest.approx(ours["amount"].to_numpy())
    means = [f.distribution({"size": 2}).mean() for f in (above, bare)]
    assert means[0] == pytest.approx(means[1] + U)


def test_a_level_with_one_loss_has_no_shape(losses):
    table = losses[:200].assign(line=["rare", *losses["line"][1:200]])
    fit = GAMLSS("line", "line").fit(table)
    assert not fit.converged
    assert ConvergenceWarning in kinds(fit)


def test_the_worms_band_is_the_usual_one_and_shows_a_wrong_family(fit, losses):
    points = worm(fit.residuals().to_numpy(), np.ones(fit.nobs))
    p = special.ndtr(points["expected"])
    usual = 1.96 * np.sqrt(p * (1 - p) / fit.nobs) / stats.norm.pdf(points["expected"])
    assert points["limit"].to_numpy() == pytest.approx(usual.to_numpy())
    wrong = GAMLSS(SCALE, SHAPE, "lognormal").fit(losses).residuals().to_numpy()
    outside = [
        (w["deviation"].abs() > w["limit"]).mean() for w in (points, worm(wrong, np.ones(fit.nobs)))
    ]
    assert outside[0] < 0.1 < 0.7 < outside[1]


def test_simulated_losses_match_the_observed_ones(fit):
    table = simulated_quantiles(fit._fitted_rows(), 30_000, 0, None)
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.9
    assert table["upper"].iloc[1000] < 1.05 * table["lower"].iloc[1000]


def test_plots(losses):
    fit = GAMLSS(SCALE).fit(losses[:300].replace({"line": {"a": "$a_$"}}))
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in fit.plot().axes)
    assert len(fit.plot_worm("size").axes) == 4
    assert fit.plot_worm("line")._repr_png_().startswith(b"\x89PNG")
    assert fit.plot_simulated(1000).axes[0].get_xlabel() == "Observed loss"


def test_the_penalties_have_ties_and_no_finite_mean(penalties):
    external, banks, _ = penalties
    fit = GAMLSS("log(assets)", "log(assets)").fit(external, banks)
    assert (fit.converged, fit.ties, fit.infinite_mean_share) == (True, 10, 1)
    with pytest.warns(TailWarning):
        scaled = fit.scale(external, {"assets": 4e11})
    assert (scaled["amount"] == 5000).sum() == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, t: GAMLSS("1", family="gama"), "Did you mean 'gamma'"),
        (lambda f, t: GAMLSS("1", reporting="auto"), "True or a ReportingBias"),
        (lambda f, t: GAMLSS("1", omit={"location": ["x"]}), "Choose from 'scale'"),
        (lambda f, t: GAMLSS("line", omit={"scale": "line[b]"}).fit(t), r"mean 'line\[T.b\]'"),
        (lambda f, t: f.model.fit(t.drop(columns="threshold")), "there is no threshold"),
        (lambda f, t: f.model.fit(t.assign(threshold=t["amount"])), "collection threshold"),
        (lambda f, t: f.distribution({"size": 1}, 1e5), "says nothing"),
        (lambda f, t: f.scale(t.assign(threshold=1e5), {"size": 1}), "says nothing below 1m"),
        (lambda f, t: f.plot_worm("region"), "no column 'region'"),
    ],
)
def test_bad_input_is_refused(fit, losses, call, message):
    with pytest.raises(ops.InputError, match=message):
        call(fit, losses)
