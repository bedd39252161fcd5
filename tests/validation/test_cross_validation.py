import io

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, GroupShuffleSplit, KFold, LeaveOneGroupOut

import opscale as ops
from opscale.errors import InferenceWarning
from opscale.validation import leaderboard, size_test

POWER = ops.PowerLaw("log(assets)")
TRUNCATED = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False)


def panel(seed, n_banks=36, each=40, elasticity=0.7, threshold=0.0, sizes=(1, 4, 16)):
    """Simulated losses, ``each`` a bank before the threshold cuts them."""
    rng = np.random.default_rng(seed)
    bank = np.repeat(np.arange(n_banks), each)
    assets = np.resize(sizes, n_banks)[bank].astype(float)
    amounts = assets**elasticity * rng.lognormal(size=len(bank))
    table = pd.DataFrame(
        {"bank": bank, "assets": assets, "amount": amounts, "threshold": threshold}
    )
    return table.assign(year=rng.integers(2001, 2011, len(bank))).query("amount >= threshold")


def fair_score(forecast, y):
    n = len(forecast)
    return np.abs(y[:, None] - forecast).mean() - np.abs(forecast[:, None] - forecast).sum() / (
        2 * n * (n - 1)
    )


@pytest.fixture(scope="module")
def board():
    losses = panel(0, each=80, threshold=3.0)
    return leaderboard({"truncated": TRUNCATED, "<b>$ols^$": POWER}, losses, splitter=GroupKFold(3))


def test_the_right_model_wins_and_no_scaling_is_always_there(board):
    assert board.table.index.tolist() == ["truncated", "<b>$ols^$", "no scaling"]
    assert board.table.loc["truncated", "upper"] < 0
    assert board.best == "truncated"
    assert "Better than no scaling" in board.conclusion
    assert "<b>" not in board.summary().html
    assert any("ignores the threshold" in str(w) and "3 of 3" in str(w) for w in board.warnings)
    board.plot().savefig(io.BytesIO(), dpi=30)


@pytest.mark.parametrize("test_from", [None, 2006])
def test_scores_equal_a_refit_by_hand(test_from):
    losses = panel(1, n_banks=5, each=100)
    result = leaderboard(POWER, losses, splitter=LeaveOneGroupOut(), test_from=test_from)
    held, rest = losses[losses.bank == 2], losses[losses.bank != 2]
    if test_from:
        held, rest = held[held.year >= test_from], rest[rest.year < test_from]
    x, y = np.log(rest.assets.to_numpy()), np.log(rest.amount.to_numpy())
    moved = y + np.polyfit(x, y, 1)[0] * (np.log(16) - x)
    expected = [fair_score(forecast, np.log(held.amount.to_numpy())) for forecast in (y, moved)]
    np.testing.assert_allclose(result.by_bank.loc["2"], expected, atol=1e-4)


def test_differences_are_paired_over_banks():
    result = leaderboard(POWER, panel(2, n_banks=12), splitter=GroupKFold(2))
    gaps = result.by_bank["PowerLaw"] - result.by_bank["no scaling"]
    row = result.table.loc["PowerLaw"]
    assert (row["difference"], row["se"]) == pytest.approx((gaps.mean(), gaps.sem()))
    assert result.against("PowerLaw").loc["no scaling", "lower"] == pytest.approx(-row["upper"])


def test_without_a_size_effect_nothing_beats_no_scaling():
    result = leaderboard(POWER, panel(3, elasticity=0), splitter=GroupKFold(3))
    assert "No method is shown to be better" in result.conclusion


def test_neither_row_order_nor_unit_nor_workers_matter():
    losses = panel(4, n_banks=12, threshold=1.0, sizes=np.linspace(1, 3, 12))
    other = losses.assign(**{c: losses[c] * 1e3 / 7 for c in ("amount", "threshold", "assets")})
    splitter = GroupShuffleSplit(3, test_size=0.4, random_state=0)
    first = leaderboard(POWER, losses, splitter=splitter)
    with joblib.parallel_config("threading"):
        second = leaderboard(
            POWER, other.sample(frac=1, random_state=0), splitter=splitter, workers=2
        )
    pd.testing.assert_frame_equal(first.table, second.table, rtol=1e-6)


def test_a_reporting_correction_is_scored_on_reported_losses():
    losses = panel(5, each=150, threshold=0.3)
    seen = np.random.default_rng(5).random(len(losses)) < 1 / (1 + (4 / losses.amount) ** 2)
    model = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=True)
    result = leaderboard(
        {"with": model, "without": TRUNCATED}, losses[seen], splitter=GroupKFold(2)
    )
    assert result.table.loc["with", "upper"] < 0
    assert result.against("without").loc["with", "difference"] < 0.005


def test_a_method_that_fails_in_a_fold_is_not_ranked():
    losses = panel(6, n_banks=6).assign(kind=lambda t: np.where(t.bank == 0, "rare", "usual"))
    models = {"plain": POWER, "by kind": ops.PowerLaw("log(assets) + kind")}
    with pytest.warns(ops.OpscaleWarning) as caught:
        result = leaderboard(models, losses, size=["assets", "kind"], splitter=LeaveOneGroupOut())
    assert any("failed in 1 of 6" in str(w.message) for w in caught)
    assert result.table["score"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (POWER, {"splitter": KFold(3)}, "on both sides"),
        (POWER, {"splitter": 5}, "group splitter"),
        (POWER, {"splitter": GroupKFold(99)}, "cannot be split"),
        (POWER, {"test_from": 2001}, "run from 2001 to 2010"),
        (POWER, {"size": "year"}, "does not use 'year'"),
        ([POWER], {}, "Give a mapping"),
        ({"no scaling": POWER}, {}, "cannot be named"),
        ({"pooling": ops.LocationScale("lognormal")}, {}, "cannot be held out"),
        ({"typo": ops.PowerLaw("log(assets) + regoin")}, {}, "every fold.*regoin"),
    ],
)
def test_bad_input(models, options, message):
    with pytest.raises(ops.InputError, match=message):
        leaderboard(models, panel(7, n_banks=6), **options)


def test_scaling_beats_no_scaling_on_the_real_penalties(penalties):
    external, banks, _ = penalties
    assert leaderboard(TRUNCATED, external, banks).table.loc["TruncatedRegression", "upper"] < 0


def scaled_by(losses, elasticity):
    factor = (2 / losses.assets) ** elasticity
    return losses.assign(amount=losses.amount * factor, threshold=losses.threshold * factor)


def test_size_predicts_the_losses_until_they_are_scaled_rightly():
    losses = panel(8, n_banks=60, each=100, threshold=1.0)
    for elasticity, word in ((0.3, "larger."), (1.1, "smaller.")):
        result = size_test(scaled_by(losses, elasticity), losses.assets, replicates=99)
        assert result.pvalue <= 0.02
        assert result.auc > 0.53
        assert result.conclusion.endswith(word)


def test_thresholds_and_bank_effects_do_not_mislead_the_size_test():
    pvalues = []
    for seed in range(20):
        losses = panel(seed, n_banks=45)
        effects = np.random.default_rng(seed + 99).lognormal(0, 0.4, 45)
        losses = losses.assign(amount=losses.amount * effects[losses.bank], threshold=1.0)
        losses = losses.query("amount >= threshold")
        pvalues.append(size_test(scaled_by(losses, 0.7), replicates=99, seed=seed).pvalue)
    assert 0.3 < np.mean(pvalues) < 0.7
    assert np.sum(np.array(pvalues) <= 0.05) <= 3


def test_the_size_test_finds_each_losss_own_size(market):
    scaled = POWER.fit(market.external).scale(market.external, market.target)
    by_table = size_test(scaled, "assets", market.banks, replicates=99)
    by_row = size_test(scaled.iloc[::-1], market.external["assets"], replicates=99)
    assert (by_row.pvalue, by_row.auc) == pytest.approx((by_table.pvalue, by_table.auc))
    assert f"{by_row.auc:.4f}" in by_row.summary()
    with pytest.raises(ops.InputError, match="is the target's"):
        size_test(scaled)
    with pytest.raises(ops.InputError, match="one value for each"):
        size_test(scaled, [1.0, 2.0])
    with pytest.warns(InferenceWarning, match="Only 6 banks"):
        size_test(panel(9, n_banks=6), replicates=19)
