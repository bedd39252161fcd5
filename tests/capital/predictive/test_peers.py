"""The target's record beside its peers'."""

import numpy as np
import pytest

import opscale as ops


@pytest.fixture
def compared(by_line, own, history):
    return lambda **k: ops.forecast(by_line, internal=own(**k), history=history).peers()


def test_three_times_the_frequency_is_found_and_not_taken_for_severity(compared):
    peers = compared(times=3)
    total = peers.frequency.iloc[0]
    assert total["lower"] < 3 < total["upper"]
    assert (total["verdict"], peers.severity["verdict"].iloc[0]) == ("higher", "like peers")
    assert peers.standing.loc["frequency", ["rank", "banks"]].tolist() == [1, 31]
    cells = peers.frequency[["observed", "expected"]]
    assert cells[1:].sum().tolist() == pytest.approx(cells.iloc[0].tolist())


def test_larger_losses_are_found(compared):
    peers = compared(shift=1.5)
    assert peers.severity["verdict"].iloc[0] == "higher"
    assert peers.standing.loc["severity", "factor"] == pytest.approx(np.exp(1.5), rel=0.3)


def test_an_ordinary_bank_is_seldom_flagged(compared):
    verdicts = [compared(seed=seed).frequency["verdict"].iloc[0] for seed in range(12)]
    assert verdicts.count("like peers") >= 10


def test_no_peer_is_named_unless_asked(by_line):
    ahead = ops.forecast(by_line, bank="Bank 20")

    def shown(peers):
        labels = [t.get_text() for ax in peers.plot().axes for t in ax.get_xticklabels()]
        return f"{peers.summary()} {peers.effects.to_string()} {labels}"

    assert "Bank 7" not in shown(ahead.peers())
    assert "Bank 7" in shown(named := ahead.peers(names=True))
    assert "Bank 20" not in named.effects.index


def test_a_comparison_needs_a_record(by_line):
    with pytest.raises(ops.InputError, match="needs the bank's own losses"):
        ops.forecast(by_line, {"assets": 1e11}).peers()
