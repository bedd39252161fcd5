"""Experts' losses in the forecast, and the table that challenges them."""

import numpy as np
import pytest

import opscale as ops
from opscale.capital import Assessment

TARGET = {"assets": 1e11}
POINTS = {20: 5e7, 100: 2e8}


@pytest.mark.parametrize("cell", [None, "Retail Banking"])
@pytest.mark.parametrize("points", [{7: 3e7, 20: 5e7, 100: 2e8}, {50: 2e7}])
def test_a_splice_meets_its_points_and_keeps_the_count(by_line, own, history, cell, points):
    given = {"internal": own(1e5), "history": history}
    ahead = ops.forecast(by_line, **given, scenarios=[Assessment(points, cell, "splice")])
    assert ahead.return_levels(list(points), cell).to_dict() == pytest.approx(points, rel=1e-6)
    assert ahead.frequency == pytest.approx(ops.forecast(by_line, **given).frequency, rel=1e-6)


def test_an_added_assessment_equals_a_simulation(plain, brute_force):
    ahead = ops.forecast(plain, TARGET, scenarios=[Assessment(POINTS)])
    model = brute_force(plain)
    year = np.repeat(np.arange(model.draws), model.rng.poisson(1 / 20, model.draws))
    amounts = 5e7 * model.rng.random(len(year)) ** -(np.log(4) / np.log(5))
    model.check(ahead.annual, model.year() + np.bincount(year, amounts, model.draws))


@pytest.mark.parametrize("points", [POINTS, {500: 2e6, 1000: 2.1e6}, {10: 3e7}])
def test_an_added_assessment_lowers_no_figure(by_line, points):
    base = ops.forecast(by_line, TARGET)
    more = ops.forecast(by_line, TARGET, scenarios=[Assessment(points, "Trading and Sales")])
    levels = base.return_levels()
    assert (more.return_levels(levels.index.tolist()) >= levels * (1 - 1e-9)).all()
    for level in (0.5, 0.99, 0.999):
        assert more.annual.value_at_risk(level) >= base.annual.value_at_risk(level)
    assert more.frequency == pytest.approx(base.frequency + 1 / min(points))


@pytest.mark.parametrize("points", [{20: 2e7, 100: 1e8}, {10: 3e7, 30: 9e7}, {20: 2e7, 50: 2e8}])
def test_an_assessment_without_a_mean_is_named(plain, points):
    with pytest.warns(ops.errors.TailWarning, match="assessment 'Flood'.*no finite mean"):
        ahead = ops.forecast(plain, TARGET, scenarios=[Assessment(points, name="Flood")])
    assert ahead.capital < ahead.annual.expected_loss == np.inf


def test_an_assessment_can_add_a_line_that_no_peer_has(by_line):
    ahead = ops.forecast(by_line, TARGET, scenarios=[Assessment(POINTS, "Asset Management")])
    assert ahead.return_levels([100], "Asset Management").iloc[0] == pytest.approx(2e8)
    assert ahead.cells["allocated"].sum() == pytest.approx(ahead.capital)


@pytest.mark.parametrize(
    ("assessments", "words"),
    [
        ([({20: 5e7, 100: 4e7},)], "rarer loss must be larger"),
        ([({},)], "needs losses by their return period"),
        ([({20: 50, 100: 200},)], "below the forecast's threshold of 1m. Check its unit"),
        ([(POINTS, "Retial Banking")], "Did you mean 'Retail Banking'"),
        ([({0.01: 2e6, 20: 5e7}, None, "splice")], "no body is left"),
        ([(POINTS, None, "splice"), (POINTS, "Retail Banking", "splice")], "shares a cell"),
    ],
)
def test_incoherent_assessments_are_refused_with_the_reason(by_line, assessments, words):
    with pytest.raises(ops.InputError, match=words):
        ops.forecast(by_line, TARGET, scenarios=[Assessment(*one) for one in assessments])


def test_the_challenge_sets_each_point_beside_the_model_and_the_peers(by_line, panel):
    base = ops.forecast(by_line, TARGET)
    levels = base.return_levels([10, 20, 100], "Retail Banking")
    points = (levels * [0.3, 1, 5]).to_dict()
    ahead = ops.forecast(by_line, TARGET, scenarios=[Assessment(points, "Retail Banking")])
    table = ahead.challenge(replicates=39, workers=1).loc["Retail Banking"]
    assert table["model"].tolist() == pytest.approx(levels.tolist())
    assert table["verdict"].str.split().str[0].tolist() == ["below", "within", "above"]
    assert table.loc[20, "implied_years"] == pytest.approx(20)
    scaled = by_line.scale(panel[0], TARGET).query("business_line == 'Retail Banking'")["amount"]
    larger = scaled[scaled > points[20]]
    assert table.loc[20, ["larger", "row_above"]].tolist() == [len(larger), larger.idxmin()]
    assert table.loc[20, "nearest_above"] == pytest.approx(larger.min())


def test_the_plot_shows_own_losses_and_the_experts_points(by_line, own, history):
    losses, experts = own(), Assessment(POINTS, name="$1 outage$")
    ahead = ops.forecast(by_line, internal=losses, history=history, scenarios=[experts])
    *_, seen, stated = ahead.plot().axes[0].lines
    assert seen.get_xydata()[-1].tolist() == [10, losses["amount"].max()]
    assert dict(stated.get_xydata().tolist()) == POINTS


def test_the_plot_of_a_bank_that_grew_has_the_curve_of_its_past(plain, own, history):
    def curves(now):
        ahead = ops.forecast(plain, {"assets": now}, internal=own(), history=history)
        assert ("sizes and years of the bank's record" in str(ahead.summary())) == (now > 1e11)
        return [line.get_ydata() for line in ahead.plot().axes[0].lines[:-1]]

    (then,), (_, past) = curves(1e11), curves(5e11)
    assert past[:25] == pytest.approx(then[:25], rel=0.06)
