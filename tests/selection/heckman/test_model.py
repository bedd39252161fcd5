import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import opscale as ops
from opscale.errors import ConvergenceWarning, IdentificationWarning, ModelWarning
from opscale.estimation.autodiff import inverse_mills
from opscale.selection import Heckman

MROZ = ("wage ~ exper + exper2 + educ + city", "lfp ~ age + age2 + faminc + kids + educ")
PLAIN = ("y ~ x", "seen ~ x + z")
METHODS = ("two-step", "ml")


def simulated(seed, n=1500, rho=0.6):
    rng = np.random.default_rng(seed)
    x, z, u, v = rng.standard_normal((4, n))
    seen = 0.2 + 0.6 * x + z + u > 0
    y = 1 + 2 * x + 1.5 * (rho * u + np.sqrt(1 - rho**2) * v)
    return pd.DataFrame({"x": x, "z": z, "seen": seen, "y": np.where(seen, y, np.nan)})


@pytest.fixture(scope="module")
def data():
    return simulated(0)


def agrees(found, wanted, tolerance):
    np.testing.assert_allclose(found[list(wanted)], list(wanted.values()), rtol=tolerance)


def test_two_step_equals_r(reference):
    table, case = reference("heckman")
    fit, r = Heckman(*MROZ).fit(table), case["results"]["two_step"]
    agrees(fit.params["selection"], r["probit_coef"], 1e-6)
    agrees(fit.bse["selection"], r["probit_se"], 1e-4)
    agrees(
        fit.params["outcome"], r["outcome_coef"] | {"inverse_mills": r["inverse_mills_coef"]}, 1e-6
    )
    agrees(fit.bse["outcome"], r["outcome_se"] | {"inverse_mills": r["inverse_mills_se"]}, 1e-4)
    assert (fit.sigma, fit.rho) == pytest.approx((r["sigma"], r["rho"]), rel=1e-6)
    assert (fit.nobs, fit.n_selected, fit.warnings) == (753, 428, ())


@pytest.mark.parametrize(("name", "start"), [("ml", None), ("ml_higher_maximum", 0.9)])
def test_maximum_likelihood_equals_r_and_warns_of_the_higher_maximum(reference, name, start):
    table, case = reference("heckman")
    fit, r = Heckman(*MROZ, method="ml", start_rho=start).fit(table), case["results"][name]
    for equation in ("outcome", "selection"):
        agrees(fit.params[equation], r[f"{equation}_coef"], 1e-4)
        agrees(fit.bse[equation], r[f"{equation}_se"], 1e-4)
    found = [fit.sigma, fit.sigma_se, fit.rho, fit.rho_se]
    assert found == pytest.approx([r[k] for k in ("sigma", "sigma_se", "rho", "rho_se")], rel=1e-4)
    assert fit.llf == pytest.approx(r["loglik"], abs=1e-6)
    higher = [
        w for w in fit.warnings if isinstance(w, ConvergenceWarning) and "-1,479.65" in str(w)
    ]
    assert len(higher) == (start is None)


def test_two_step_is_a_probit_and_least_squares_on_its_linear_index(data):
    fit = Heckman(*PLAIN).fit(data)
    probit = sm.Probit(1.0 * data["seen"], sm.add_constant(data[["x", "z"]])).fit(disp=0)
    chosen = data.assign(mills=stats.norm.pdf(probit.fittedvalues) / probit.predict()).dropna()
    second = sm.OLS(chosen["y"], sm.add_constant(chosen[["x", "mills"]])).fit()
    np.testing.assert_allclose(fit.params, np.r_[second.params, probit.params], rtol=1e-7)
    np.testing.assert_allclose(fit.bse["selection"], probit.bse, rtol=1e-6)
    assert (fit.pseudo_rsquared, fit.rsquared) == pytest.approx((probit.prsquared, second.rsquared))
    assert fit.verdict.startswith("There is evidence")
    assert Heckman(*PLAIN).fit(simulated(1, rho=0)).verdict.startswith("There is no evidence")


def test_maximum_likelihood_equals_a_plain_search_and_a_numerical_hessian(data):
    seen, x, z, y = (data[name].to_numpy() for name in ("seen", "x", "z", "y"))

    def cost(p):
        index, e = p[2] + p[3] * x + p[4] * z, (y - p[0] - p[1] * x)[seen]
        given = (index[seen] + p[6] * e / p[5]) / np.sqrt(1 - p[6] ** 2)
        chosen = stats.norm.logpdf(e, scale=p[5]) + stats.norm.logcdf(given)
        return -chosen.sum() - stats.norm.logcdf(-index[~seen]).sum()

    fit = Heckman(*PLAIN, method="ml").fit(data)
    mills = ("outcome", "inverse_mills")
    point = np.r_[fit.params.drop(mills), fit.sigma, fit.rho]
    assert fit.llf == pytest.approx(-cost(point))
    assert np.abs(optimize.approx_fprime(point, cost, 1e-7)).max() < 1e-3
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(point, cost))))
    np.testing.assert_allclose(np.r_[fit.bse.drop(mills), fit.sigma_se, fit.rho_se], errors, 1e-4)
    assert np.abs((point - [1, 2, 0.2, 0.6, 1, 1.5, 0.6]) / errors).max() < 3
    assert fit.params[mills] == pytest.approx(fit.rho * fit.sigma)
    assert Heckman(*PLAIN).fit(data).llf < fit.llf


def test_the_sandwich_and_heckmans_covariance_agree_when_the_model_holds():
    table = simulated(2, 60_000, rho=0.9)
    classical, robust = (Heckman(*PLAIN, cov=cov).fit(table) for cov in ("classical", "sandwich"))
    np.testing.assert_allclose(robust.bse, classical.bse, rtol=0.02)
    scale = np.outer(classical.bse, classical.bse)
    np.testing.assert_allclose(
        robust.cov_params() / scale, classical.cov_params() / scale, atol=0.03
    )


@pytest.mark.parametrize("method", METHODS)
def test_weights_equal_repeated_rows_and_copies_in_one_bank_add_nothing(data, method):
    times = np.random.default_rng(0).integers(1, 4, len(data))
    weighted = Heckman(*PLAIN, method).fit(data.assign(weight=7.0 * times))
    repeated = Heckman(*PLAIN, method).fit(
        data.assign(bank=data.index).loc[data.index.repeat(times)]
    )
    np.testing.assert_allclose(weighted.params, repeated.params, rtol=1e-6)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=1e-3)
    assert (weighted.cov_type, repeated.cov_type[:9]) == ("sandwich", "clustered")


@pytest.mark.parametrize("method", METHODS)
def test_units_and_the_order_of_rows_do_not_matter(data, method):
    other = data.assign(y=1e9 * data["y"], z=1e-6 * data["z"]).sample(frac=1, random_state=0)
    first, second = (Heckman(*PLAIN, method).fit(table) for table in (data, other))
    np.testing.assert_allclose(second.params, first.params * [1e9, 1e9, 1e9, 1, 1, 1e6], rtol=1e-6)


def test_formulas_take_functions_and_levels_and_need_no_values_where_not_selected(data):
    kind = np.where(data["seen"], np.where(data.index % 2, "a", "b"), None)
    table = data.assign(wage=np.exp(data["y"]), kind=kind, weight=data["z"])
    model = Heckman("log(wage) ~ x + kind", "seen ~ x + weight", reference={"kind": "b"})
    fit = model.fit(table)
    assert list(fit.params["outcome"].index) == ["Intercept", "x", "kind[T.a]", "inverse_mills"]
    assert fit.params["outcome", "x"] == pytest.approx(2, abs=0.2)
    assert fit.cov_type == "classical"
    assert "Reference kind" in fit.summary()
    assert len(fit.plot().axes) == 2


def test_the_mills_ratio_is_exact_far_in_the_tail():
    assert inverse_mills(np.array([-50.0]))[0] == pytest.approx(50 + 1 / 50 - 2 / 50**3, rel=1e-8)


def test_weak_identification_is_named(data):
    table = data.assign(x=data["x"] / 5, seen=data.index % 3 > 0, y=data["z"])
    with pytest.warns(ops.OpscaleWarning) as caught:
        fit = Heckman("y ~ x", "seen ~ x").fit(table)
    text = " ".join(map(str, fit.warnings))
    assert "no exclusion restriction" in text
    assert "nearly collinear" in text
    assert "outside [-1, 1]" in text
    assert {type(w.message) for w in caught} == {IdentificationWarning, ModelWarning}
    assert abs(fit.rho) > 1


def test_separation_is_named_and_spares_the_other_coefficients(data):
    table = data.assign(never=1.0 * (~data["seen"] & (data.index < 100)))
    with pytest.warns(IdentificationWarning, match="separation.*so 'never' cannot"):
        fit = Heckman("y ~ x", "seen ~ x + z + never").fit(table)
    rest = Heckman(*PLAIN).fit(table[table["never"] == 0])
    assert not fit.converged
    assert fit.bse["selection", "never"] == np.inf
    np.testing.assert_allclose(fit.params[:-1], rest.params, rtol=1e-5)
    np.testing.assert_allclose(fit.bse[:-1], rest.bse, rtol=1e-4)


def test_a_correlation_of_one_has_no_maximum():
    with pytest.warns(ConvergenceWarning, match="no maximum"):
        assert not Heckman(*PLAIN, "ml").fit(simulated(0, 200, rho=1)).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seen": 1}, "1 on some rows and 0 on others"),
        ({"seen": 2}, "not 0 or 1"),
        ({"seen": "yes"}, "'seen' is not a finite number"),
        ({"y": np.nan}, "'y' is empty"),
        ({"y": 3.0}, "determine the outcome exactly"),
        ({"z": np.nan}, "'z' is empty"),
        ({"weight": 0}, "'weight' is not positive"),
    ],
)
def test_bad_data_is_refused(data, change, message):
    with pytest.raises(ops.InputError, match=message):
        Heckman(*PLAIN).fit(data.assign(**change))


def test_bad_models_are_refused(data):
    for options, message in [
        ({"outcome": "x + z"}, "y ~ x"),
        ({"outcome": "y ~ y + x"}, "both sides"),
        ({"outcome": "y ~ open('f')"}, "cannot call"),
        ({"outcome": "y ~ xx"}, "no column 'xx'"),
        ({"selection": "seen ~ 1"}, "combination of the other terms"),
        ({"method": "mle"}, "Did you mean 'ml'"),
        ({"start_rho": 0.5}, 'method="ml"'),
    ]:
        with pytest.raises(ops.InputError, match=message):
            Heckman(**{"outcome": PLAIN[0], "selection": PLAIN[1], **options}).fit(data)
