"""A fit that is saved with data=False."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.errors import ExtrapolationWarning, InferenceWarning, SizeEffectWarning

FORMULA, TARGET = "log(assets) + business_line + event_type", {"assets": 3e10}
SCALING = {
    "truncated": ops.TruncatedRegression(FORMULA, "log(assets)", reporting=False),
    "reporting": ops.TruncatedRegression("log(assets) + event_type", reporting=True),
    "spline": ops.TruncatedRegression("bs(log(assets), df=4) + log(salary)", reporting=False),
    "staged": ops.PowerLaw("log(assets)", "random", "salary", True, winsorize={"assets": 0.02}),
    "trimmed": ops.PowerLaw("log(assets)", trim={"assets": 0.05}),
    "gamlss": ops.GAMLSS("log(assets) + event_type", "log(assets)", reporting=True),
    "quantile": ops.QuantileScaling("log(assets)"),
}
OTHERS = {
    "severity": lambda m: ops.severity.fit(m.external, "lognormal"),
    "tail": lambda m: ops.severity.peaks_over_threshold(m.external),
    "splice": lambda m: ops.severity.fit_splice(m.external),
    "curve": lambda m: ops.selection.ReportingBias(significance=1).fit(m.external),
    "regimes": lambda m: ops.regimes.MarkovRegimes(per="quarter").fit(m.external),
    "heckman": lambda m: ops.selection.Heckman("y ~ log(assets)", "seen ~ log(salary)").fit(
        m.banks.assign(y=np.sin(m.banks["assets"]), seen=np.cos(m.banks["salary"]) > 0)
    ),
    "pooling": lambda m: ops.LocationScale().fit(m.external),
    "frequency": lambda m: ops.FrequencyScaling("log(assets) + log(salary)").fit(
        m.external, m.banks
    ),
}


def passed_on(fit, market, folder):
    """The fit as its recipient has it, once the file is seen to hold nothing of the data."""
    ops.save_fit(fit, folder / "fit.json", data=False)
    text = (folder / "fit.json").read_text()
    assert not [name for name in market.banks["bank"].unique() if name in text]
    found = np.array([float(x) for x in re.findall(r"\d+\.\d+(?:e[-+]\d+)?", text)])
    found = found[(found > 1000) | (found % 1 > 0)]  # a count may equal a salary
    secret = np.r_[market.external["amount"], market.banks["assets"], market.banks["salary"]]
    assert not np.isclose(found[:, None], np.r_[secret, np.log(secret)], rtol=1e-10, atol=0).any()
    return ops.load_fit(folder / "fit.json")


def body(fit):
    return fit.summary().partition("Warning:")[0]


@pytest.mark.parametrize("name", SCALING)
def test_a_scaling_fit_gives_its_figures(name, tiny, tmp_path):
    fit = SCALING[name].fit(tiny.external, tiny.banks)
    bare, losses = passed_on(fit, tiny, tmp_path), ops.join_banks(tiny.external, tiny.banks)
    close = 1e-2 if name in ("spline", "staged") else 1e-12  # knots and limits are rounded
    for call in ("scale", "factors"):
        ours, theirs = (getattr(f, call)(losses, TARGET) for f in (bare, fit))
        pd.testing.assert_frame_equal(ours, theirs, rtol=close)
    assert vars(bare.elasticity()) == pytest.approx(vars(fit.elasticity()), rel=close)
    assert bare.conf_int().equals(fit.conf_int())
    assert [type(w) for w in bare.warnings] == [type(w) for w in fit.warnings]
    limits = re.compile(r"(Winsorised|Trimmed) .*")
    assert limits.sub("", body(bare)) == limits.sub("", body(fit))
    if hasattr(fit, "quantiles"):
        years = pd.DataFrame({"year": tiny.banks["year"].unique(), "assets": 3e10})
        for target in (TARGET, years):
            ours, theirs = (f.quantiles(target, [0.5, 0.99], threshold=2e6) for f in (bare, fit))
            pd.testing.assert_frame_equal(ours, theirs, rtol=0.03)
            assert ours["quantile"].tolist() == pytest.approx(theirs["quantile"], max(close, 1e-5))
    for call in (bare.bootstrap, bare.sensitivity, bare.plot, bare.residuals):
        with pytest.raises(ops.InputError, match="saved with data=False"):
            call()
    assert body(passed_on(bare, tiny, tmp_path)) == body(bare)


@pytest.mark.parametrize("name", OTHERS)
def test_another_fit_gives_its_figures(name, tiny, tmp_path):
    fit = OTHERS[name](tiny)
    bare = passed_on(fit, tiny, tmp_path)
    figure, close = {
        "severity": (
            lambda f: [f.distribution.ppf(0.99), f.mass_below, f.gross_up(1, force=True)],
            0,
        ),
        "tail": (lambda f: f.quantile(0.999), 1e-3),
        "splice": (lambda f: f.distribution.ppf([0.1, 0.999]), 1e-3),
        "curve": (lambda f: f.weights(tiny.external), 0),
        "regimes": (lambda f: f.assign(tiny.external)["regime"] == "high", 0),
        "heckman": (lambda f: f.conf_int(), 0),
        "pooling": (lambda f: f.scale(tiny.external, internal=tiny.internal)["amount"], 0),
        "frequency": (lambda f: f.frequency(TARGET, by="event_type"), 0.01),
    }[name]
    np.testing.assert_allclose(np.array(figure(bare), float), np.array(figure(fit), float), close)
    assert body(bare) == body(fit)
    with pytest.raises(ops.InputError, match="saved with data=False"):
        bare.plot()


def test_it_still_warns_and_is_used_downstream(tmp_path):
    market = ops.simulate_market(0, n_losses=600, elasticity=0, bank_effects=0)
    fit = ops.TruncatedRegression("log(assets) + event_type", reporting=False).fit(market.external)
    bare = passed_on(fit, market, tmp_path)
    with pytest.warns(ExtrapolationWarning), pytest.warns(SizeEffectWarning):
        bare.scale(market.external, {"assets": 1.1 * market.external["assets"].max()})
    scaled = bare.scale(market.external, TARGET)
    checks = [
        ops.compare(scaled, market.internal, fit=f, unscaled=market.external) for f in (bare, fit)
    ]
    assert checks[0].pvalue == checks[1].pvalue
    points = [ops.scaling.scenario_points(f, TARGET, 10).table["loss"] for f in (bare, fit)]
    np.testing.assert_allclose(*points, rtol=1e-4)
    for call in (bare.profile, lambda: ops.validation.goodness_of_fit(bare)):
        with pytest.raises(ops.InputError, match="saved with data=False"):
            call()


def test_the_file_does_not_grow_with_the_data(tmp_path):
    sizes, model = [], ops.TruncatedRegression(FORMULA, family="lognormal", reporting=False)
    for count in (2000, 20_000):
        fit = model.fit(ops.simulate_market(0, n_losses=count).external)
        ops.save_fit(fit, tmp_path / "fit.json", data=False)
        sizes.append((tmp_path / "fit.json").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0] < 40_000


def test_many_thresholds_are_grouped(tiny, tmp_path):
    losses = tiny.external.assign(threshold=np.linspace(5e5, 1e6, len(tiny.external)))
    fit = ops.severity.fit(losses, "lognormal")
    bare = passed_on(fit, tiny, tmp_path)
    assert (bare.threshold, bare.mass_below) == pytest.approx((5e5, fit.mass_below), rel=1e-3)
    assert (tmp_path / "fit.json").stat().st_size < 4000


def test_a_warning_loses_its_bank_and_its_loss(tiny, tmp_path):
    losses = tiny.external.copy()
    losses.loc[losses.index[0], "amount"] = 1.2345678e10
    said = InferenceWarning(f"{losses['bank'].iloc[0]} has a loss of 12.3bn, from 1m.")
    fit = replace(ops.PowerLaw("log(assets)").fit(losses), warnings=(said,))
    (warning,) = passed_on(fit, tiny, tmp_path).warnings
    assert str(warning) == "[a bank] has a loss of [an amount], from 1m."


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: ops.PowerLaw("log(assets) + bank").fit(x), "names a bank"),
        (lambda x: ops.PowerLaw("C(bank)").fit(x.assign(bank=x["bank"].factorize()[0])), "a bank"),
        (lambda x: ops.PowerLaw("firm").fit(x.assign(firm=x["bank"])), "names a bank"),
        (lambda x: ops.LocationScale(by="bank").fit(x[:80]), "each bank"),
        (lambda x: ops.severity.fit_splice(x, "empirical", 8e6), "consists of losses"),
        (lambda x: ops.PowerLaw("log(assets)").fit(x).bootstrap(2), "Bootstrap cannot"),
        (lambda x: ops.scaling.merge_rare_levels(x, "event_type"), "MergedLevels cannot"),
    ],
)
def test_what_consists_of_data_is_refused(make, message, tiny, tmp_path):
    with pytest.raises(ops.InputError, match=message):
        ops.save_fit(make(tiny.external), tmp_path / "fit.json", data=False)
    assert not list(tmp_path.iterdir())
