"""A size for each business line, and several targets at once."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.capital.frequency.growth import Growth
from opscale.data.sizes import size_jumps
from opscale.errors import ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings("ignore::opscale.OpscaleWarning")

RETAIL, TRADING = "Retail Banking", "Trading and Sales"
SIZES = {RETAIL: 5e9, TRADING: 2e8}
TARGET = {"gross_income": {"RB": 5e9, "trading & sales": 2e8}}
TABLE = pd.DataFrame({"business_line": ["BL3", TRADING], "gross_income": [5e9, 2e8]})
FORMULA = "log(gross_income) + business_line"


@pytest.fixture(scope="module")
def banks():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product(
        [[f"B{i}" for i in range(30)], [2020, 2021], list(SIZES)],
        names=["bank", "year", "business_line"],
    ).to_frame(index=False)
    return rows.assign(gross_income=np.exp(rng.normal(21, 1.5, len(rows))))


@pytest.fixture(scope="module")
def losses(banks):
    rng = np.random.default_rng(1)
    rows = banks.sample(900, replace=True, random_state=1).reset_index(drop=True)
    amounts = rows["gross_income"] ** 0.5 * rng.lognormal(0, 1, len(rows))
    events = rng.choice(["Internal Fraud", "External Fraud"], len(rows))
    return rows.assign(amount=amounts, event_type=events)


def lognormal(formula):
    return ops.TruncatedRegression(formula, family="lognormal", reporting=False)


@pytest.fixture(
    scope="module", params=["log(gross_income)", FORMULA, "log(gross_income) + event_type"]
)
def fit(request, losses):
    return lognormal(request.param).fit(losses)


@pytest.mark.parametrize("target", [TARGET, TABLE, {"gross_income": pd.Series(SIZES)}])
def test_each_loss_goes_to_its_own_lines_size(fit, losses, target):
    sizes = losses["business_line"].map(SIZES)
    factors = (sizes / losses["gross_income"]) ** fit.elasticity().value
    scaled = fit.scale(losses, target)
    np.testing.assert_allclose(scaled["amount"], losses["amount"] * factors)
    np.testing.assert_allclose(fit.factors(losses, target)["factor"], factors)
    assert scaled["gross_income"].equals(sizes)
    assert scaled["business_line"].equals(losses["business_line"])


def test_a_table_has_a_row_for_each_line_and_year(fit, losses):
    table = pd.concat([TABLE.assign(year=2020), TABLE.assign(year=2021, gross_income=[6e9, 1e8])])
    scaled = fit.scale(losses, table)
    assert scaled.groupby(["year", "business_line"])["gross_income"].mean().tolist() == [
        5e9, 2e8, 6e9, 1e8,
    ]  # fmt: skip
    with pytest.raises(ops.InputError, match="2021 Trading and Sales"):
        fit.scale(losses, table.iloc[:3])


def test_the_distribution_mixes_the_lines_at_their_own_sizes(fit, losses):
    amounts, parts = np.array([1e4, 1e5]), {}
    for line, size in SIZES.items():
        named = {"business_line": line} if fit.loss_categories else {}
        parts[line] = fit.distribution({"gross_income": size} | named).sf(amounts)
        cell = fit.distribution(TARGET | {"business_line": line})
        np.testing.assert_allclose(cell.sf(amounts), parts[line])
    shares = losses["business_line"].value_counts(normalize=True)
    for target in (TARGET, TABLE):
        expected = sum(shares[line] * parts[line] for line in SIZES)
        np.testing.assert_allclose(fit.distribution(target).sf(amounts), expected)
        median = fit.quantiles(target, [0.5])["quantile"].iloc[0]
        assert fit.distribution(target).sf(median) == pytest.approx(0.5)


def test_a_given_mix_weights_the_lines(losses):
    fit = lognormal("log(gross_income)").fit(losses)
    mixed = fit.distribution(TARGET, mix={"business_line": {RETAIL: 0.9, TRADING: 0.1}})
    retail, trading = (fit.distribution({"gross_income": s}).sf(5e4) for s in SIZES.values())
    assert mixed.sf(5e4) == pytest.approx(0.9 * retail + 0.1 * trading)


def test_equal_sizes_are_one_size_in_the_hierarchical_model(losses):
    fit = ops.HierarchicalModel(FORMULA).fit(losses)
    alike = fit.distribution({"gross_income": dict.fromkeys(SIZES, 1e9)})
    assert alike.sf(5e4) == pytest.approx(fit.distribution({"gross_income": 1e9}).sf(5e4))
    cells = [fit.distribution({"gross_income": s, "business_line": b}) for b, s in SIZES.items()]
    halves = np.mean([cell.sf(5e4) for cell in cells])
    assert fit.distribution(TABLE).sf(5e4) == pytest.approx(halves, rel=0.15)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"gross_income": {RETAIL: 5e9}}, "no gross_income for 'Trading and Sales'"),
        ({"gross_income": SIZES | {"RB": 1e9}}, "more than once for 'Retail Banking'"),
        ({"gross_income": SIZES | {RETAIL: -1}}, "positive number"),
        ({"gross_income": {}}, "names no business line"),
    ],
)
def test_bad_sizes_are_refused(fit, losses, target, message):
    for call in (lambda: fit.scale(losses, target), lambda: fit.distribution(target)):
        with pytest.raises(ops.InputError, match=message):
            call()


def test_a_table_with_one_line_still_moves_every_loss_to_it(losses):
    scaled = lognormal(FORMULA).fit(losses).scale(losses, TABLE.iloc[1:])
    assert set(scaled["business_line"]) == {TRADING}


def own_losses(years, factors):
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"business_line": list(SIZES) * 200, "year": np.repeat(years, 200)})
    sizes = rows["business_line"].map(SIZES) * np.repeat(factors, 200)
    return rows.assign(amount=sizes**0.5 * rng.lognormal(0, 1, 400))


def test_compare_accepts_the_lines_sizes_and_rejects_one_size(losses):
    fit, internal = lognormal("log(gross_income)").fit(losses), own_losses([2020, 2021], [1, 1])
    right, wrong = (
        ops.compare(fit.scale(losses, target), internal, seed=0, replicates=199).pvalue
        for target in (TARGET, {"gross_income": 5.2e9})
    )
    assert wrong < 0.05 < right


@pytest.mark.parametrize("target", [TARGET, TABLE])
def test_capital_has_each_line_at_its_own_size(fit, target):
    rates = dict.fromkeys(SIZES, 10.0)
    found = ops.capital.calculate(
        None, frequency=rates, threshold=0, severity="model", fit=fit, target=target
    )
    for line, size in SIZES.items():
        truth = ops.capital.compound(10.0, stats.lognorm(1, scale=size**0.5))
        assert found.cells.loc[line, "expected_loss"] == pytest.approx(
            truth.expected_loss, rel=0.15
        )


def test_only_the_line_that_grew_is_restated(losses):
    fit, internal = lognormal(FORMULA).fit(losses), own_losses([2020, 2021], [1, 1])
    table = pd.concat([TABLE.assign(year=2020, gross_income=[1e9, 2e8]), TABLE.assign(year=2021)])
    grew = (internal["year"] == 2020) & (internal["business_line"] == RETAIL)
    for growth in (Growth.of(fit, table, None, internal), Growth.of(fit, TARGET, table, internal)):
        expected = np.where(grew, 5 ** fit.elasticity().value, 1)
        np.testing.assert_allclose(growth.amount_factors(internal), expected)
        np.testing.assert_allclose(growth.at(np.array([2020.0])), np.log(5.2 / 1.2))
    found = ops.capital.calculate(internal, window=(2020, 2021), fit=fit, target=table, by=[])
    assert found.cells["frequency"].sum() > 200


def test_a_bank_table_by_line_is_joined_first(banks, losses, tmp_path):
    bare = losses.drop(columns="gross_income")
    banks.replace(RETAIL, "RB").to_csv(tmp_path / "banks.csv", index=False)
    joined = ops.join_banks(bare, ops.read_banks(tmp_path / "banks.csv"))
    np.testing.assert_allclose(joined["gross_income"], losses["gross_income"])
    with pytest.raises(ops.InputError, match="join_banks"):
        lognormal(FORMULA).fit(bare, banks)
    with pytest.raises(ops.InputError, match="B0 2020 Retail Banking"):
        ops.join_banks(bare, banks.iloc[1:])


def test_a_line_that_is_larger_than_another_is_no_jump_in_size(losses):
    steady = losses.assign(gross_income=losses["business_line"].map({RETAIL: 5e10, TRADING: 1e7}))
    assert not size_jumps(steady, ["gross_income"])
    steady.loc[steady["year"] == 2021, "gross_income"] *= 1000
    assert size_jumps(steady, ["gross_income"])


def test_several_targets_are_stacked_and_named_in_warnings(losses):
    fit, targets = lognormal(FORMULA).fit(losses), {"London": TARGET, "Oslo": {"gross_income": 10}}
    with pytest.warns(ExtrapolationWarning, match="^Scaling to Oslo: "):
        stacked = fit.scale_each(losses, targets)
    for name, target in targets.items():
        own = stacked[stacked["target"] == name].drop(columns="target")
        pd.testing.assert_frame_equal(own, fit.scale(losses, target))
    internal = own_losses([2020, 2021], [1, 1])
    with pytest.raises(ops.InputError, match="several targets"):
        ops.compare(stacked, internal)
    with pytest.raises(ops.InputError, match="several targets"):
        ops.capital.calculate(internal, stacked)
    with pytest.raises(ops.InputError, match="Scaling to Paris: .*'Trading and Sales'"):
        fit.scale_each(losses, {"Paris": {"gross_income": {RETAIL: 1e9}}})
    with pytest.raises(ops.InputError, match="under its name"):
        fit.scale_each(losses, {"gross_income": 1e9})


def test_a_frequency_takes_the_whole_banks_size(banks, losses):
    whole = banks.groupby(["bank", "year"], as_index=False)["gross_income"].sum()
    counts = ops.FrequencyScaling("log(assets)").fit(
        losses, whole.rename(columns={"gross_income": "assets"})
    )
    severity, total = lognormal(FORMULA).fit(losses), counts.frequency({"assets": 5e9})
    for target in (TARGET | {"assets": 5e9}, TABLE.assign(assets=5e9)):
        rates = counts.frequency(target, 5e4, by="business_line", severity=severity)
        shares = [severity.distribution(TARGET | {"business_line": b}).sf(5e4) for b in SIZES]
        assert (rates / shares).sum() == pytest.approx(total)
    with pytest.raises(ops.InputError, match="whole bank"):
        counts.frequency({"assets": SIZES})
