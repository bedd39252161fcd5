import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.persistence.codec import decode, encode

FORMULA = "log(assets) + business_line"
MODELS = {
    "truncated": ops.TruncatedRegression(FORMULA, "log(assets)"),
    "reporting": ops.TruncatedRegression("bs(log(assets), df=4)", reporting=True),
    "staged": ops.PowerLaw(FORMULA, "random", "salary", True, winsorize={"salary": 0.01}),
    "gamlss": ops.GAMLSS(FORMULA, "log(assets)", reporting=True),
    "quantile": ops.QuantileScaling(FORMULA),
}
STORED = Path(__file__).with_name("stored")


def reloaded(fit, folder):
    ops.save_fit(fit, folder / "fit.json")
    other = ops.load_fit(folder / "fit.json")
    assert other.summary() == fit.summary()
    return other


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_fit_scales_the_same(tiny, tmp_path, name):
    losses = tiny.external.drop(columns="assets")
    fit = MODELS[name].fit(losses, tiny.banks)
    other = reloaded(fit, tmp_path)
    assert other.scale(losses, tiny.target).equals(fit.scale(losses, tiny.target))
    assert [type(w) for w in other.warnings] == [type(w) for w in fit.warnings]
    assert other.model.fit(losses, tiny.banks).params.equals(fit.params)


def test_the_other_fits_load(tiny, tmp_path):
    losses = tiny.external
    pooling = ops.LocationScale("lognormal", by=None).fit(losses)
    ours, theirs = (
        f.scale(losses, internal=tiny.internal) for f in (pooling, reloaded(pooling, tmp_path))
    )
    assert ours.equals(theirs)
    published = reloaded(ops.PowerLaw.from_coefficients({"log(assets)": 0.5}), tmp_path)
    loss = pd.DataFrame({"amount": [10.0], "assets": [1e9]})
    assert published.scale(loss, {"assets": 4e9})["amount"].item() == pytest.approx(20)
    counts = ops.FrequencyScaling("log(assets)").fit(losses, tiny.banks)
    assert reloaded(counts, tmp_path).frequency(tiny.target) == counts.frequency(tiny.target)
    for fit in (
        ops.severity.fit(losses, "lognormal"),
        ops.selection.ReportingBias().fit(losses),
        ops.regimes.MarkovRegimes().fit(ops.regimes.loss_series(losses, per="quarter")),
    ):
        assert type(reloaded(fit, tmp_path)) is type(fit)


@pytest.mark.parametrize("body", ["lognormal", "empirical", "mixture"])
def test_a_loaded_splice_has_the_same_law(tiny, tmp_path, body):
    if body == "mixture":
        body = ops.severity.mix_empirical(tiny.internal, tiny.external, 0.3)
    fit = ops.severity.fit_splice(tiny.external, body, cutoff=8e6)
    ours, theirs = fit.distribution, reloaded(fit, tmp_path).distribution
    levels = [0.1, 0.5, 0.999]
    assert theirs.ppf(levels).tolist() == ours.ppf(levels).tolist()
    assert (theirs.mean(), theirs.pdf(2e6)) == (ours.mean(), ours.pdf(2e6))


def test_what_cannot_be_saved_is_named(tiny, tmp_path):
    foreign = ops.severity.fit_splice(tiny.external, stats.pareto(1, scale=1e6), cutoff=8e6)
    years = tiny.external["year"]
    counts = ops.capital.fit_frequency(tiny.external, (years.min(), years.max()))
    for fit, message in ((foreign, "from_params"), (counts, "capital.FrequencyFit cannot")):
        with pytest.raises(ops.InputError, match=message):
            ops.save_fit(fit, tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def test_every_kind_of_column_survives():
    table = pd.DataFrame(
        {
            "float": [0.1, np.nan, np.inf],
            "nullable": pd.array([1, None, 3], dtype="Int64"),
            "text": ["a", None, "é"],
            "category": pd.Categorical(["x", None, "y"], ["y", "x"], ordered=True),
            "date": pd.to_datetime(["2020-01-31", None, "2021-02-01"]),
            "zoned": pd.date_range("2020", periods=3, tz="UTC"),
            "period": pd.period_range("2020Q1", periods=3, freq="Q"),
            7: [True, False, True],
        },
        index=["r", "r", "s"],
    )
    back = decode(json.loads(json.dumps(encode(table, {}), allow_nan=False)), {})
    pd.testing.assert_frame_equal(back, table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "not JSON"),
        (lambda text: "[]", "not a saved fit"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "Upgrade opscale"),
        (lambda text: text.replace("scaling.PowerLawFit", "os.system"), "damaged"),
        (lambda text: text.replace('"log(assets)"', '"I(exit())"'), "cannot call"),
    ],
)
def test_a_bad_file_is_refused(tiny, tmp_path, change, message):
    path = tmp_path / "fit.json"
    ops.save_fit(ops.PowerLaw("log(assets)").fit(tiny.external), path)
    path.write_text(change(path.read_text()))
    with pytest.raises(ops.InputError, match=message):
        ops.load_fit(path)


def test_fits_of_format_version_1_still_load(tmp_path):
    """The stored fits are of simulated data. They are never written again: migrate instead."""
    stored = json.loads(gzip.decompress((STORED / "fits-v1.json.gz").read_bytes()))
    losses = pd.DataFrame(stored["losses"])
    for name, entry in stored["fits"].items():
        (tmp_path / "fit.json").write_text(json.dumps(entry["file"]))
        fit = ops.load_fit(tmp_path / "fit.json")
        title = entry["title"].replace("chance of being reported", "reporting probability")
        assert title in fit.summary(), name
        if "scaled" in entry:
            how = {"internal": losses} if name == "pooling" else {"target": {"assets": 1e10}}
            assert fit.scale(losses, **how)["amount"].tolist() == pytest.approx(entry["scaled"]), (
                name
            )
