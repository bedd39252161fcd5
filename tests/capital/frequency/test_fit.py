import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import opscale as ops
from opscale.capital import compound, fit_frequency
from opscale.errors import DataWarning, InferenceWarning


def losses_with(counts, first=2000):
    years = np.repeat(first + np.arange(len(counts)), counts)
    return pd.DataFrame({"amount": 10.0, "year": years})


def test_empty_periods_count_and_weights_do_not():
    losses = pd.DataFrame(
        {"amount": [5, 20, 30, 40], "year": [2016, 2016, 2018, 2010], "weight": [1, 50, 2, 1]}
    )
    fit = fit_frequency(losses, (2015, 2019))
    assert fit.counts.iloc[:, 0].tolist() == [0, 2, 0, 1, 0]
    assert fit.rates.tolist() == [0.6]
    assert "Losses outside the window  1" in fit.summary()
    assert fit_frequency(losses, (2015, 2019), threshold=20).rates.tolist() == [0.4]


def test_counting_starts_at_the_highest_threshold():
    losses = pd.DataFrame({"amount": [5, 20, 30], "threshold": [1, 1, 20], "year": 2020})
    assert fit_frequency(losses, (2020, 2020)).rates.tolist() == [2]
    with pytest.raises(ops.InputError, match="recorded only from 20"):
        fit_frequency(losses, (2020, 2020), threshold=5)


def test_a_window_of_dates_includes_both_ends():
    dates = ["2019-06-30 00:00", "2019-07-01 00:00", "2021-06-30 18:00", "2021-07-01 00:00"]
    losses = pd.DataFrame({"amount": 1.0, "date": pd.to_datetime(dates)})
    fit = fit_frequency(losses, ("2019-07-01", "2021-06-30"), period="quarter")
    assert fit.counts.iloc[:, 0].tolist() == [1, 0, 0, 0, 0, 0, 0, 1]
    assert fit.rates.tolist() == [1]
    part = fit_frequency(losses, ("2019-07-01", "2021-12-31"))
    assert part.rates.iloc[0] == pytest.approx(3 / 2.5, rel=0.002)
    assert len(part.counts) == 2


def test_losses_without_dates_get_a_poisson_rate():
    fit = fit_frequency(pd.DataFrame({"amount": np.ones(8)}), (2020, 2023))
    assert fit.distribution().mean() == 2
    assert np.isnan(fit.table["dispersion"]).all()


def test_negative_binomial_is_the_maximum_likelihood_fit():
    counts = stats.nbinom(5.9, 0.51).rvs(60, random_state=1)
    fit = fit_frequency(losses_with(counts, 1960), (1960, 2019))
    best = optimize.minimize(
        lambda x: -stats.nbinom.logpmf(counts, *x).sum(),
        [5, 0.5],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12},
    )
    row = fit.table.iloc[0]
    ratio = 2 * (-best.fun - stats.poisson.logpmf(counts, counts.mean()).sum())
    assert row["family"] == "negbin"
    assert [row["size"], row["prob"]] == pytest.approx(best.x, rel=1e-5)
    assert row["likelihood_ratio"] == pytest.approx(stats.chi2.sf(ratio, 1) / 2, rel=1e-5)
    assert row["dispersion"] == pytest.approx(stats.chisquare(counts).pvalue)
    assert fit.distribution().var() == pytest.approx(stats.nbinom.var(*best.x), rel=1e-5)
    assert compound(fit.distribution(), stats.expon()).expected_loss == pytest.approx(counts.mean())


def test_quarters_add_up_to_a_year():
    counts = stats.nbinom(2, 0.4).rvs(40, random_state=0)
    at = np.repeat(np.arange(40), counts)
    losses = pd.DataFrame({"amount": 1.0, "year": 2000 + at // 4, "quarter": 1 + at % 4})
    annual = fit_frequency(losses, (2000, 2009), family="negbin", period="quarter").distribution()
    single = fit_frequency(losses_with(counts), (2000, 2039), family="negbin").distribution()
    assert annual.stats() == pytest.approx(4 * np.array(single.stats()))


def test_counts_without_overdispersion_are_poisson():
    with pytest.warns(InferenceWarning, match="can hardly tell"):
        fit = fit_frequency(losses_with([4, 5, 4, 5]), (2000, 2003), family="negbin")
    assert fit.table.iloc[0][["family", "size", "likelihood_ratio"]].tolist() == [
        "poisson",
        np.inf,
        1,
    ]
    assert len(fit.warnings) == 1


def test_goodness_of_fit_has_its_size_and_some_power():
    rng = np.random.default_rng(0)
    cells = [losses_with(rng.poisson(6, 20)).assign(unit=f"{i:02d}") for i in range(40)]
    cells.append(losses_with([0, 30, 1, 2, 25, 0, 1, 0, 40, 3] * 2).assign(unit="wild"))
    fit = fit_frequency(pd.concat(cells), (2000, 2019), by="unit")
    table = fit.tests(79, seed=1)
    null = table["pvalue"].drop("wild").unstack(["family", "test"])
    assert null.mean().between(0.38, 0.66).all()
    assert ((null <= 0.05).mean() <= 0.15).all()
    assert (table["pvalue"].xs(("wild", "poisson"), level=[0, 1]) == 1 / 80).all()
    counts, grid = fit.counts["00"], np.arange(40)
    distance = np.abs(
        stats.ecdf(counts).cdf.evaluate(grid) - stats.poisson.cdf(grid, counts.mean())
    )
    assert table["statistic"].to_dict()["00", "poisson", "KS"] == pytest.approx(distance.max())


def test_cells_follow_basel(market):
    fit = fit_frequency(market.internal, (2017, 2024), by=["business_line", "event_type"])
    expected = market.internal.groupby(["business_line", "event_type"]).size() / 8
    assert fit.rates.to_dict() == expected.to_dict()
    assert fit.rates.index[0][0] == "Corporate Finance"
    cell = fit.distribution(("trading & sales", "Internal Fraud"))
    assert cell.mean() == pytest.approx(expected["Trading and Sales", "Internal Fraud"])
    assert fit.plot().axes[0].lines[0].get_ydata().sum() == 8 * expected.max()
    assert fit.tests(9).index.names == ["business_line", "event_type", "family", "test"]


def test_several_banks_are_flagged(market):
    with pytest.warns(DataWarning, match="belong to .* banks"):
        fit_frequency(market.external, (2017, 2024), family="poisson")


@pytest.mark.parametrize(
    ("window", "options", "message"),
    [
        (5, {}, "two years"),
        ((2003, 2000), {}, "ends before"),
        (("01/02/2000", "2003-01-01"), {}, "cannot start or end"),
        ((2010, 2012), {}, "No loss"),
        (("2000-03-01", "2003-12-31"), {}, "needs the date"),
        ((2000, 2003), {"period": "month"}, "needs the date"),
        ((2000, 2003), {"by": "line"}, "no column 'line'"),
        ((2000, 2000), {"family": "negbin"}, "two whole years"),
        ((2000, 2003), {"family": "nb"}, "Choose from"),
    ],
)
def test_bad_input(window, options, message):
    with pytest.raises(ops.InputError, match=message):
        fit_frequency(losses_with([4, 5, 4, 5]), window, **options)
