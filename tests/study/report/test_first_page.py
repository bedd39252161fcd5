"""What the first page says of studies that lack a part, or whose answer is in doubt."""

import numpy as np
import pytest

import opscale as ops
from opscale.estimation.summary import money
from opscale.study.report import plots
from opscale.study.report.first_page import brief, first_page

TARGET = {"assets": 1e10}
PLAIN = {"name": "hierarchical", "family": "lognormal", "reporting": False}


def run(market, **options):
    given = {"external": market.external, "target": TARGET, "methods": PLAIN} | options
    return ops.run_study(**given, formula="log(assets)", quick=True, progress=False)


def verdicts(study):
    page = first_page(study._outcome)
    return {one.topic: (one.verdict, one.reason) for one in (*page.checks, *page.influences)}


def test_it_says_when_a_curve_or_a_prior_moved_the_answer(tiny):
    method = PLAIN | {"reporting": True, "priors": {"elasticity": [0.3, 0.02]}}
    study = run(tiny, methods=method, capital={"enabled": False})
    curve, prior = (verdicts(study)[topic] for topic in ("Reporting curve", "Priors"))
    assert (curve[0], prior[0]) == ("Moved it", "Moved it")
    assert f"{100 * study.fit.reported_share:.2g}% of the losses" in curve[1]
    assert f"{study.fit.prior_weight:.0%} in the size elasticity" in prior[1]


@pytest.mark.parametrize(("factor", "way"), [(6, "larger"), (1 / 6, "smaller")])
def test_own_losses_that_contradict_the_scaling_come_high(tiny, factor, way):
    own = tiny.external.drop(columns=["bank", "assets"])[::3]
    own = own.assign(amount=1e6 * (own["amount"] / 1e6) ** factor**0.5)
    options = {"validation": {"replicates": 99}, "capital": {"enabled": False}}
    study = run(tiny, internal=own, methods="power-law", **options)
    verdict, reason = verdicts(study)["Own losses"]
    assert (verdict, f"{way} than the scaled" in reason) == ("No", True)
    cautions = first_page(study._outcome).cautions
    assert any("contradict" in text for impact, text in cautions if impact == "several-fold")


@pytest.mark.usefixtures("undrawn")
def test_a_study_of_amounts_and_sizes_alone_says_what_it_lacks(tiny, tmp_path, read_report):
    run(tiny, external=tiny.external[["amount", "threshold", "assets"]]).write(tmp_path)
    page = read_report(tmp_path)
    lacks = ["There is no annual loss figure", "Own losses Not tested", "Backtest Not tested"]
    assert [words for words in lacks if words not in page] == []


def test_the_facts_are_for_the_size_of_the_year_that_is_forecast(tiny):
    target = {"year": list(range(2019, 2027)), "assets": [1e10] * 6 + [2e10, 4e10]}
    external = tiny.external.drop(columns=["business_line", "event_type"])
    record = run(tiny, external=external, banks=tiny.banks, target=target).results
    share = record["capital_facts"]["share_of_size"]
    assert share == pytest.approx(record["capital"]["value_at_risk"] / 2e10)


def test_the_plotted_quantiles_are_exceeded_as_often_as_they_say():
    losses = ops.simulate_market(0, n_losses=5000, bank_effects=0).external
    fit = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False).fit(losses)
    sizes = np.geomspace(losses["assets"].min(), losses["assets"].max(), 7)
    curves, threshold = plots.fitted_quantiles(fit, "assets", sizes)
    assert money(threshold) == "1m"
    for level, curve in zip(plots.LEVELS, curves.T, strict=True):
        line = np.interp(np.log(losses["assets"]), np.log(sizes), np.log(curve))
        share = np.mean(np.log(losses["amount"]) > line)
        assert share == pytest.approx(1 - level, abs=3 * np.sqrt(level * (1 - level) / 5000))


def test_a_long_caution_is_cut_at_a_sentence():
    assert (
        brief("It is 1.5 times more. Check it. Then stop.", 33)
        == "It is 1.5 times more. Check it. …"
    )
    assert len(brief("word " * 100, 33)) <= 33
