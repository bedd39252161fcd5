import pandas as pd
import pytest

import opscale as ops
from opscale.scaling.rare_levels import merge_rare_levels

# Table 1 of Gericke and Raubenheimer (2020).
REGIONS = {
    "Africa": 120,
    "Asia": 1429,
    "Europe": 2752,
    "North America": 6210,
    "Other": 306,
    "Other Americas": 118,
}
MERGED = "Africa + Other + Other Americas"


def rows(counts):
    return pd.DataFrame({"region": pd.Index(counts).repeat(list(counts.values()))})


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_the_papers_regions_are_merged_as_it_merges_them(dtype):
    losses = rows(REGIONS).astype(dtype)
    merged = merge_rare_levels(losses, "region")
    assert merged.losses["region"].value_counts().to_dict() == {
        "North America": 6210,
        "Europe": 2752,
        "Asia": 1429,
        MERGED: 544,
    }
    assert losses["region"].nunique() == 6
    assert "544 losses" in str(merged)


def test_the_rule_carries_over_to_tables_targets_and_mixes():
    merged = merge_rare_levels(rows(REGIONS), ["region"])
    assert merged.apply({"region": "Other", "assets": 1}) == {"region": MERGED, "assets": 1}
    mix = {"region": {"Africa": 1, "Other": 2, "Asia": 4}}
    assert merged.apply(mix) == {"region": {MERGED: 3, "Asia": 4}}
    assert merged.apply(rows({"Other": 1, "Mars": 1}))["region"].tolist() == [MERGED, "Mars"]


def test_a_lone_rare_level_joins_the_next_smallest_whatever_the_order():
    losses = rows({2001: 50, 2002: 1, 2003: 20, 2004: 20})
    for table in (losses, losses[::-1]):
        merged = merge_rare_levels(table, "region")
        assert merged.groups == {"region": dict.fromkeys([2002, 2003], "2002 + 2003")}
    amounts = merged.losses.assign(amount=range(1, 92))
    assert len(ops.PowerLaw("region").fit(amounts).params) == 3
    assert merge_rare_levels(losses, "region", min_share={"region": 0.01}).groups == {}


@pytest.mark.parametrize(
    ("column", "share", "message"),
    [("regoin", 0.05, "mean 'region'"), ("region", 0.9, "one level"), ("region", {}, "for each")],
)
def test_bad_input_is_refused(column, share, message):
    with pytest.raises(ops.InputError, match=message):
        merge_rare_levels(rows(REGIONS), column, min_share=share)
