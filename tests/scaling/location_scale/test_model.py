import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.errors import DataWarning, IdentificationWarning, InferenceWarning
from opscale.scaling.location_scale.model import LocationScale
from opscale.severity import fit, from_params


def losses(family, threshold, n, seed, **lines):
    parts = [
        pd.DataFrame(
            {
                "amount": from_params(family, threshold, **params).rvs(n, seed=seed + i),
                "threshold": float(threshold),
                "business_line": line,
            }
        )
        for i, (line, params) in enumerate(lines.items())
    ]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)


def gpd(scale):
    return {"scale": scale, "shape": 0.5}


EXTERNAL = losses("gpd", 5000, 1500, 0, retail=gpd(2e4), trading=gpd(1e5))
INTERNAL = losses("gpd", 500, 500, 5, retail=gpd(1e4), trading=gpd(5e3))


@pytest.fixture(scope="module")
def fitted():
    return LocationScale("gpd").fit(EXTERNAL)


@pytest.mark.parametrize(
    ("family", "external", "internal", "threshold"),
    [
        ("stable", {"alpha": 1.03, "scale": 6410.28}, {"alpha": 0.81, "scale": 1577.44}, 1230.40),
        (
            "gpd",
            {"shape": 1.097124, "scale": 1355.8954},
            {"shape": 1.8016, "scale": 141.43},
            521.54,
        ),
        (
            "stable",
            {"alpha": 0.99234, "scale": 3067.49},
            {"alpha": 0.78314, "scale": 1470.51},
            2396.93,
        ),
    ],
)
def test_the_papers_pooled_thresholds(family, external, internal, threshold):
    found = LocationScale(family).rescale(5000, external=external, internal=internal)
    assert found == pytest.approx(threshold, abs=0.005)


def test_each_line_moves_by_the_ratio_of_its_scales(fitted):
    scaled = fitted.scale(EXTERNAL, internal=INTERNAL)
    assert scaled.index.equals(EXTERNAL.index)
    assert scaled["original_amount"].equals(EXTERNAL["amount"])
    for line, truth in {"retail": 0.5, "trading": 0.05}.items():
        own = fit(INTERNAL[INTERNAL["business_line"] == line], "gpd")
        ratio, rows = (
            own.params["scale"] / fitted.params[line, "scale"],
            scaled["business_line"] == line,
        )
        assert (scaled["amount"] / EXTERNAL["amount"])[rows].to_numpy() == pytest.approx(ratio)
        assert scaled["threshold"][rows].to_numpy() == pytest.approx(5000 * ratio)
        assert ratio == pytest.approx(truth, rel=0.25)
    assert fitted.llf == pytest.approx(fitted.fits["retail"].llf + fitted.fits["trading"].llf)
    assert fitted.aic == pytest.approx(8 - 2 * fitted.llf)


@pytest.mark.parametrize("family", ["lognormal", "loglogistic"])
def test_on_logs_the_scaled_losses_get_the_internal_parameters(family):
    scaled = LocationScale(family, by=None).fit(EXTERNAL).scale(EXTERNAL, internal=INTERNAL)
    assert fit(scaled, family).params.to_numpy() == pytest.approx(
        fit(INTERNAL, family).params.to_numpy()
    )


def test_pooling_cuts_at_the_larger_threshold_and_keeps_what_it_drops(fitted):
    pooled = fitted.pool(EXTERNAL, internal=INTERNAL)
    table = pooled.table
    assert table.loc["retail", "threshold"] == pytest.approx(5000 * table.loc["retail", "factor"])
    assert table.loc["trading", "threshold"] == 500
    assert table.loc["retail", "external"] == 1500 > table.loc["trading", "external"]
    assert len(pooled.losses) + len(pooled.dropped) == len(EXTERNAL) + len(INTERNAL)
    floors = table["threshold"]
    assert pooled.losses["threshold"].equals(pooled.losses["business_line"].map(floors))
    assert (pooled.dropped["amount"] < pooled.dropped["business_line"].map(floors)).all()
    assert pooled.fits["trading"].params["scale"] == pytest.approx(5e3, rel=0.2)
    own = fit(INTERNAL[INTERNAL["business_line"] == "retail"], "gpd")
    error = np.hypot(*(f.bse["scale"] / f.params["scale"] for f in (own, fitted.fits["retail"])))
    assert np.log(table["upper"] / table["factor"])["retail"] == pytest.approx(
        1.96 * error, rel=1e-3
    )
    assert "no evidence" in pooled.summary()


def test_the_circularity_is_said_where_it_is_reported(fitted):
    assert "no evidence" in fitted.summary()
    with pytest.warns(InferenceWarning, match="no evidence"):
        ops.compare(fitted.scale(EXTERNAL, internal=INTERNAL), INTERNAL, replicates=19)


def test_neither_the_unit_nor_the_order_matters(fitted):
    external, internal = (
        t[::-1].assign(amount=t["amount"] / 1e6, threshold=t["threshold"] / 1e6)
        for t in (EXTERNAL, INTERNAL)
    )
    other = LocationScale("gpd").fit(external).scale(external, internal=internal)
    ours = fitted.scale(EXTERNAL, internal=INTERNAL)
    assert other["amount"][::-1].to_numpy() * 1e6 == pytest.approx(ours["amount"].to_numpy())


def test_a_small_line_borrows_the_fits_to_all_lines(fitted):
    internal = INTERNAL[(INTERNAL["business_line"] == "retail") | (INTERNAL.index > 995)]
    with pytest.warns(DataWarning, match="all lines rescale 'trading'"):
        table = fitted.pool(EXTERNAL, internal=internal).table
    assert table["from_fits"].tolist() == ["retail", "all"]
    with pytest.warns(DataWarning, match="no 'business_line'"):
        scaled = fitted.scale(EXTERNAL, internal=INTERNAL.drop(columns="business_line"))
    assert np.ptp(scaled["threshold"]) == 0


def test_a_factor_that_the_data_cannot_fix_is_doubted(market):
    found = LocationScale("weibull").fit(market.external)
    with pytest.warns(IdentificationWarning, match="poorly known"):
        found.scale(market.external, internal=market.internal)


def test_the_real_penalties_pool(penalties):
    external, _, internal = penalties
    pooled = LocationScale().fit(external).pool(external, internal=internal)
    assert len(pooled.losses) + len(pooled.dropped) == 1088
    assert pooled.table.loc["all", "threshold"] >= 5000


def test_the_shared_interface(fitted, market):
    assert fitted.conf_int().index.equals(fitted.params.index)
    assert len(fitted.plot().axes) == 4
    model = LocationScale(by=None)
    errors = model.fit(INTERNAL).bootstrap(40).bse / model.fit(INTERNAL).bse
    assert errors.to_numpy() == pytest.approx(1, abs=0.35)
    for cov in ("classical", "sandwich", "clustered"):
        found = LocationScale(by=None, cov=cov).fit(market.external)
        assert found.fits["all"].cov_type.startswith(cov)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.scale(EXTERNAL, {"assets": 1e9}), "internal=internal"),
        (lambda f: f.scale(EXTERNAL, internal=INTERNAL[:5]), "only 5 internal"),
        (lambda f: f.scale(EXTERNAL.assign(business_line="x"), internal=INTERNAL), "not seen"),
        (
            lambda f: f.scale(EXTERNAL, internal=INTERNAL.assign(business_line=None)),
            "internal losses is empty",
        ),
        (lambda f: f.elasticity(), "no covariates"),
        (lambda f: f.factors(EXTERNAL, {"assets": 1}), "no covariates"),
        (lambda f: LocationScale("normal"), "family cannot be"),
        (lambda f: LocationScale(reference={"a": "b"}), "no reference"),
        (lambda f: LocationScale(by="region").fit(EXTERNAL), "no column 'region'"),
    ],
)
def test_bad_input_is_refused(fitted, call, message):
    with pytest.raises(ops.InputError, match=message):
        call(fitted)
