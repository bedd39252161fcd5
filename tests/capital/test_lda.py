import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale import severity
from opscale.capital import Copula, Scenario, calculate, compound, fit_frequency
from opscale.errors import DataWarning, ExtrapolationWarning, ModelWarning, TailWarning

WINDOW, THRESHOLD = (2017, 2024), 1e5
BUSY, THIN, OTHER = "Retail Banking", "Asset Management", "Retail Brokerage"


@pytest.fixture(scope="module")
def fit(market):
    formula = "log(assets) + business_line + event_type"
    return ops.TruncatedRegression(formula, family="lognormal", reporting=False).fit(
        market.external
    )


@pytest.fixture(scope="module")
def scaled(market, fit):
    return fit.scale(market.external, market.target)


@pytest.fixture(scope="module")
def result(market, scaled):
    return calculate(market.internal, scaled, window=WINDOW)


def sample(line, count, seed, median=1.0, threshold=0.0):
    law = severity.from_params("lognormal", threshold, meanlog=np.log(median), sdlog=1)
    years = 2017 + np.arange(count) % 8
    columns = {"threshold": threshold, "business_line": line, "year": years}
    return pd.DataFrame({"amount": law.rvs(count, seed=seed), **columns})


def test_cells_and_totals_agree(market, result):
    cells = result.cells
    assert result.matrix().shape == (8, 7)
    assert result.matrix().index[0] == "Corporate Finance"
    assert cells["frequency"].sum() == pytest.approx(len(market.internal) / 8)
    assert (cells["allocated"] >= 0).all()
    assert cells["allocated"].sum() == pytest.approx(result.capital, rel=1e-12)
    for column in ("value_at_risk", "expected_shortfall", "expected_loss"):
        assert result.totals.loc["perfect", column] == pytest.approx(cells[column].sum(), rel=1e-12)
    assert (cells["internal"] == 0).any()
    assert (cells["frequency"] > 0).all()
    assert pickle.loads(pickle.dumps(result)).total.value_at_risk() == result.capital
    assert result.plot().axes[0].patches[0].get_width() == cells["allocated"].max()


def test_capital_is_near_the_truth(market, result):
    # Whatever the cells, independent Poisson losses are one Poisson with the mixed law.
    locations = market.cells["location"]
    laws = [severity.from_params("lognormal", THRESHOLD, meanlog=m, sdlog=2) for m in locations]
    shares = market.cells["share"] * stats.norm.sf(np.log(THRESHOLD), locations, 2)
    truth = compound(market.frequency, severity.Mixture(laws, shares)).value_at_risk()
    assert result.capital == pytest.approx(truth, rel=0.35)


def test_the_pooled_severity_is_the_truncated_regression(market, scaled, result):
    both = pd.concat([market.internal.assign(weight=1.0), scaled])
    model = ops.TruncatedRegression(
        "business_line + event_type", family="lognormal", reporting=False
    )
    cell = {"business_line": BUSY, "event_type": "Internal Fraud"}
    expected = model.fit(both).distribution(cell, THRESHOLD)
    assert result.severity(tuple(cell.values())).isf(1e-4) == pytest.approx(expected.isf(1e-4))


def test_independent_cells_add_as_their_closed_forms():
    counts = {BUSY: stats.nbinom(2, 0.3), THIN: stats.nbinom(3, 0.3)}
    total = calculate(None, frequency=counts, severity=stats.lognorm(1)).capital
    assert total == pytest.approx(
        compound(stats.nbinom(5, 0.3), stats.lognorm(1)).value_at_risk(), rel=1e-4
    )
    laws = {BUSY: stats.lognorm(2), THIN: stats.expon(scale=90)}
    total = calculate(None, frequency={BUSY: 1, THIN: 3}, severity=laws).capital
    mixed = severity.Mixture(list(laws.values()), [1, 3])
    assert total == pytest.approx(compound(4, mixed).value_at_risk(), rel=1e-4)


@pytest.mark.parametrize("dependence", ["independent", "perfect"])
def test_allocation_follows_the_thesis(dependence):
    rates, laws = {BUSY: 20, THIN: 0.5}, {BUSY: stats.lognorm(1), THIN: stats.lognorm(2)}
    result = calculate(None, frequency=rates, severity=laws, dependence=dependence)
    level = result.allocation_level
    assert result.total.expected_shortfall(level) == pytest.approx(result.capital, rel=1e-4)
    own = np.array([compound(rates[line], laws[line]).expected_shortfall(level) for line in rates])
    assert result.cells["allocated"].to_numpy() == pytest.approx(result.capital * own / own.sum())


def test_an_infinite_mean_is_allocated_by_value_at_risk():
    laws = {BUSY: stats.lognorm(2), THIN: stats.genpareto(1.2)}
    with pytest.warns(TailWarning, match="'Asset Management' has no finite mean.*allocate by it"):
        result = calculate(None, frequency={BUSY: 10, THIN: 1}, severity=laws)
    cells = result.cells
    assert np.isinf(result.totals[["expected_loss", "expected_shortfall"]]).all(axis=None)
    assert np.isfinite(cells["expected_loss"]).tolist() == [True, False]
    shares = cells["value_at_risk"] / cells["value_at_risk"].sum()
    assert cells["allocated"].to_numpy() == pytest.approx(result.capital * shares.to_numpy())
    assert "value at risk" in result.summary()


def test_cells_too_rare_for_a_value_at_risk_still_share_the_total():
    result = calculate(None, frequency={BUSY: 9e-4, THIN: 9e-4}, severity=stats.genpareto(1))
    assert result.cells["allocated"].tolist() == pytest.approx([result.capital / 2] * 2)
    assert result.capital > 0
    assert "not subadditive" in " ".join(result.summary().split())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"severity": "weibull"},
        {"severity": "mixture", "internal_weight": 0.7},
        {"severity": "splice", "tail": "own"},
        {"dependence": Copula("t", on="loss", years=2000)},
    ],
)
def test_neither_the_unit_nor_the_order_of_rows_matters(market, scaled, options):
    def changed(table):
        table = table.assign(amount=table["amount"] / 1370, threshold=table["threshold"] / 1370)
        return table.sample(frac=1, random_state=0).assign(weight=7.0)

    options |= {"window": WINDOW, "by": "business_line"}
    first = calculate(market.internal, scaled, **options).cells
    second = calculate(changed(market.internal), changed(scaled), **options).cells
    assert second["rule"].equals(first["rule"])
    assert second["frequency"].equals(first["frequency"])
    assert 1370 * second["allocated"].to_numpy() == pytest.approx(first["allocated"], rel=1e-4)


def test_a_family_is_fitted_with_each_rows_threshold_and_weight():
    internal = sample(BUSY, 40, 0, threshold=0.5)
    other = pd.concat([sample(BUSY, 60, 1, threshold=2), sample(BUSY, 60, 2, threshold=0.1)])
    other["weight"] = np.tile([1.0, 9.0], 60)
    kept = other[other["amount"] >= 0.5]
    kept = kept.assign(
        threshold=kept["threshold"].clip(lower=0.5), weight=kept["weight"] / kept["weight"].mean()
    )
    expected = severity.fit(pd.concat([internal.assign(weight=1.0), kept]), "loglogistic")
    result = calculate(internal, other, window=WINDOW, severity="loglogistic")
    assert result.capital == pytest.approx(compound(5, expected.distribution).value_at_risk())


def test_the_mixture_is_the_weighted_sum_of_the_thesis():
    internal, other = sample(BUSY, 40, 0, threshold=1), sample(BUSY, 90, 1, 3, threshold=1)
    with pytest.warns(TailWarning, match="no loss much above the largest"):
        result = calculate(internal, other, window=WINDOW, severity="mixture", internal_weight=0.7)
    x = np.geomspace(1, 50, 20)
    expected = severity.mix_empirical(internal, other, 0.7)
    assert result.severity(BUSY).sf(x) == pytest.approx(expected.sf(x))


@pytest.mark.parametrize("kind", ["mixture", "splice"])
def test_a_higher_external_threshold_does_not_inflate_an_empirical_body(kind):
    internal = sample(BUSY, 2000, 0, threshold=0.5)
    other = pd.concat([sample(BUSY, 1500, i, threshold=t) for i, t in enumerate((2, 3, 5), 1)])
    law = calculate(internal, other, window=WINDOW, severity=kind).severity(BUSY)
    x = np.array([0.6, 1.5, 2.5, 4, 8])
    assert law.sf(x) == pytest.approx(stats.lognorm.sf(x, 1) / stats.lognorm.sf(0.5, 1), rel=0.12)


def test_a_tail_is_pooled_or_the_cells_own():
    internal = pd.concat(
        [sample(BUSY, 400, 0), sample(THIN, 400, 1, 2), sample(OTHER, 30, 2, 0.05)]
    )
    options = {"window": WINDOW, "severity": "splice", "tail_threshold": 3}
    pooled, own = (calculate(internal, tail=tail, **options) for tail in ("pooled", "own"))
    for result, rows in ((pooled, internal), (own, internal.iloc[:400])):
        tail = severity.peaks_over_threshold(rows["amount"], 3).distribution
        body = severity.SmoothedEmpirical(internal["amount"].iloc[:400])
        assert result.severity(BUSY).sf([1, 30]) == pytest.approx(
            [body.sf(1), body.sf(3) * tail.sf(30)]
        )
    assert own.cells["rule"].tolist() == [*["splice, own tail"] * 2, "splice, pooled tail"]
    assert "too few of its own" in own.cells.loc[OTHER, "reason"]
    assert own.severity(OTHER).sf(3) == pytest.approx((internal["amount"] > 3).mean(), rel=0.01)


@pytest.mark.parametrize("family", ["lognormal", "loglogistic"])
def test_sparse_cells_go_through_the_pivot(family):
    internal = pd.concat([sample(BUSY, 200, 0), sample(THIN, 2, 1), sample(OTHER, 1, 2)])
    pivot = sample(BUSY, 150, 3, 10)
    other = pd.concat([pivot, pivot.assign(business_line=THIN, amount=4 * pivot["amount"])])
    options = {"window": WINDOW, "severity": "splice", "sparse": family, "cell_shares": "internal"}
    with pytest.warns(ModelWarning, match="One more loss can change a cell's rule"):
        result = calculate(internal, other.assign(threshold=1e-3), **options)
    quantiles = np.quantile(internal["amount"].iloc[:200], [0.5, 0.99], method="hazen")
    assert result.severity(THIN).ppf([0.5, 0.99]) == pytest.approx(4 * quantiles)
    assert result.cells["rule"].tolist() == ["splice, pooled tail", f"pivot {family}", "pooled"]
    assert "only 2 of the 11" in result.cells.loc[THIN, "reason"]
    assert "too few external losses" in result.cells.loc[OTHER, "reason"]
    assert result.cells.loc[THIN, "frequency"] == 2 / 8


def test_expert_scenarios_replace_a_severity_and_can_add_a_cell():
    views = {
        BUSY: Scenario(2, 50, typical_is="mode"),
        "Trading & Sales": Scenario(9, 900, frequency=0.1),
    }
    result = calculate(sample(BUSY, 4, 0), window=WINDOW, scenarios=views)
    assert result.cells["frequency"].to_dict() == {"Trading and Sales": 0.1, BUSY: 0.5}
    assert result.cells["rule"].tolist() == ["expert lognormal"] * 2
    expected = compound(0.5, views[BUSY].distribution()).value_at_risk()
    assert result.cells.loc[BUSY, "value_at_risk"] == pytest.approx(expected)


def test_scenarios_alone_are_a_model():
    view = Scenario(1, 50, frequency=2)
    expected = compound(2, view.distribution()).value_at_risk()
    assert calculate(None, scenarios={BUSY: view}).capital == expected


def test_a_severity_that_no_cell_could_take_is_flagged():
    internal = pd.concat([sample(BUSY, 8, 0), sample(THIN, 8, 1)])
    with pytest.warns(ModelWarning, match="No cell got the 'splice'"):
        result = calculate(internal, window=WINDOW, severity="splice")
    assert result.cells["reason"].str.contains("no cell has enough internal losses").all()


def test_an_older_loss_keeps_a_cell_that_is_now_empty():
    internal = pd.concat([sample(BUSY, 40, 0), sample(THIN, 1, 1).assign(year=2005)])
    cells = calculate(internal, window=WINDOW).cells
    assert cells["frequency"].sum() == pytest.approx(5)
    assert 0 < cells.loc[THIN, "frequency"] < 1 / 8


def test_the_scaling_model_with_given_frequencies_needs_no_losses(market, fit):
    cells = [(BUSY, "Internal Fraud"), (THIN, "External Fraud")]
    rates = pd.Series(
        [2.0, 0.5], pd.MultiIndex.from_tuples(cells, names=["business_line", "event_type"])
    )
    options = {"severity": "model", "fit": fit, "target": market.target, "threshold": THRESHOLD}
    result = calculate(None, frequency=rates, **options)
    place = {"business_line": THIN, "event_type": "External Fraud"}
    expected = compound(0.5, fit.distribution(market.target | place, THRESHOLD)).value_at_risk()
    assert result.cells["value_at_risk"].iloc[1] == pytest.approx(expected)
    whole = compound(3, fit.distribution(market.target, THRESHOLD)).value_at_risk()
    assert calculate(None, frequency=3, **options).capital == pytest.approx(whole)


def test_a_category_that_the_model_has_not_seen_falls_back(market, fit):
    internal = market.internal.replace({"business_line": {THIN: "Insurance"}})
    options = {"severity": "model", "fit": fit, "target": market.target, "by": "business_line"}
    cell = calculate(internal, window=WINDOW, **options).cells.loc["Insurance"]
    assert cell["rule"] == "pooled"
    assert "has not seen" in cell["reason"]


def test_scaled_losses_alone_extrapolate_down_with_a_warning(scaled):
    with pytest.warns(ExtrapolationWarning, match="rests on the family"):
        result = calculate(None, scaled, frequency=30, threshold=THRESHOLD)
    assert result.severity().support()[0] == THRESHOLD
    assert result.matrix().shape == (1, 1)


def test_a_fitted_frequency_is_used_as_it_is():
    internal = sample(BUSY, 64, 0).assign(year=np.repeat([2017, 2020], [50, 14]))
    counts = fit_frequency(internal, WINDOW)
    expected = compound(counts.distribution(), stats.expon()).value_at_risk()
    for options in ({"frequency": counts}, {"frequency": "auto", "window": WINDOW}):
        result = calculate(internal, severity=stats.expon(), **options)
        assert result.capital == pytest.approx(expected)
        assert result.cells["frequency_rule"].item() == "negbin"


def test_adjustments_are_capped():
    cells = [(BUSY, "Internal Fraud"), (BUSY, "External Fraud"), (THIN, "Internal Fraud")]
    result = calculate(None, frequency=dict.fromkeys(cells, 2), severity=stats.lognorm(1))
    with pytest.warns(DataWarning, match="cut to the cap of 20%"):
        table = result.adjust({BUSY: 0.15, "Internal Fraud": 0.1, cells[2]: -0.5})
    assert table["requested"].tolist() == pytest.approx([0.25, 0.15, -0.4])
    assert (table["after"] / table["before"]).tolist() == pytest.approx([1.2, 1.15, 0.8])
    larger = result.adjust(0.1, on="severity")["after"].sum()
    assert larger == pytest.approx(1.1 * result.capital, rel=1e-4)
    busier = result.adjust(0.9, on="frequency", cap=0.5)["after"].sum()
    assert busier == pytest.approx(compound(9, stats.lognorm(1)).value_at_risk(), rel=1e-4)
    with pytest.raises(ops.InputError, match="Did you mean 'Retail Banking'"):
        result.adjust({"Retail Bank": 0.1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": None}, "No observation window"),
        ({"frequency": 3}, "window had no effect"),
        ({"frequency": {BUSY: 3}, "window": None}, "absent or 0 for 'Asset Management'"),
        ({"severity": stats.expon()}, "losses below 1"),
        ({"scenarios": {BUSY: Scenario(0.1, 9)}}, "is below 1"),
        ({"scaled": sample(BUSY, 9, 1).assign(bank="Us")}, "count them twice"),
    ],
)
def test_doubtful_input(options, message):
    internal = pd.concat([sample(line, 20, 0, threshold=1) for line in (BUSY, THIN)])
    with pytest.warns(DataWarning, match=message):
        result = calculate(internal.assign(bank="Us"), **{"window": WINDOW} | options)
    assert any(message in str(doubt) for doubt in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"internal": None}, "cannot be counted without internal"),
        (
            {"internal": None, "frequency": 1, "scaled": sample(BUSY, 20, 0, 1, 1)},
            "give threshold=",
        ),
        ({"internal": None, "frequency": 1}, "There is no severity"),
        ({"internal": sample(BUSY, 5, 0)}, "Only 5 losses"),
        ({"internal": sample(None, 20, 0)}, "'business_line' of the losses is empty"),
        ({"threshold": 0.5}, "recorded only from 1"),
        ({"frequency": 3, "by": "business_line"}, "cannot be divided"),
        ({"frequency": {BUSY: 0}}, "Every frequency is 0"),
        ({"frequency": {"Desk": 1}}, "Name their column"),
        ({"severity": "lognorm"}, "Did you mean 'lognormal'"),
        ({"severity": "model"}, "needs target="),
        ({"severity": "splice"}, "too few for a GPD"),
        ({"target": {"assets": 1}}, "belong to"),
        ({"tail": "own"}, "belong to"),
        ({"scenarios": {THIN: Scenario(2, 9)}}, "has no frequency"),
        ({"scenarios": {BUSY: (2, 9)}}, "must be a Scenario"),
        ({"dependence": "gaussian"}, "only one with losses"),
        ({"level": 99.9}, "below 1"),
    ],
)
def test_bad_input(options, message):
    given = {"internal": sample(BUSY, 20, 0, threshold=1), "window": WINDOW}
    with pytest.raises(ops.InputError, match=message):
        calculate(**given | options)
