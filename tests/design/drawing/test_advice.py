"""What a draw says of its strata."""

import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from tests.experiments import quietly


def sites(**sizes):
    site = np.repeat(list(sizes), list(sizes.values()))
    return pd.DataFrame({"x": np.arange(len(site)) ** 1.5, "site": site})


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "options",
    [
        {"within": "site"},
        {"within": "site", "match_on": "x"},
        {"within": ["half", "site"]},
        {"within": "C(site)"},
        {"blocks": "site"},
    ],
)
def test_labels_that_differ_in_case(options, dtype):
    data = sites(Süd=8, SÜD=4, east=8).astype({"site": dtype}).assign(half=[0, 1] * 10)
    with pytest.warns(mt.DesignWarning, match="differ only in case") as seen:
        mt.randomize(data, [0, 1], rng=0, **options)
    (message,) = (str(warning.message) for warning in seen)
    assert "'Süd'" in message and "'SÜD'" in message and "east" not in message


def test_a_cluster_that_case_splits_in_two():
    with pytest.warns(mt.DesignWarning, match="different clusters: 'Ada', 'ada'"):
        mt.randomize(sites(Ada=3, ada=1, b=2, c=2), [0, 1], cluster="site", rng=0)


def test_unused_categories_and_merged_labels_are_no_flaw():
    data = sites(north=8, south=8)
    data["site"] = pd.Categorical(data.site, ["NORTH", "north", "south"])
    assert mt.randomize(data, [0, 1], within="site").frame.block.nunique() == 2
    design = mt.randomize(sites(N=1, n=7, s=8), [0, 1], within="site.str.lower()")
    assert design.frame.block.nunique() == 2


@pytest.mark.parametrize(
    ("options", "fate"),
    [
        ({"match_on": "x"}, "leftovers, and the analysis will leave"),
        ({"match_on": "x", "totals": {2: 5}}, "randomized with the leftovers"),
        ({"match_on": "x", "caliper": {"x": 99}}, "randomized with the leftovers"),
        ({"match_on": "x", "leftovers": "unassigned"}, "left unassigned"),
        ({"leftovers": "unassigned"}, "left unassigned"),
    ],
)
def test_a_stratum_too_small_for_a_block(options, fate):
    expected = f"Stratum 'nroth' is too small for a block, so 2 units are .*{fate}"
    with pytest.warns(mt.DesignWarning, match=expected):
        mt.randomize(
            sites(north=9, nroth=2, south=9), [0, 1, 2], within="site", rng=0, **options
        )


def test_strata_are_counted_in_clusters():
    data = sites(a=8, b=4).assign(school=[0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 4, 4])
    with pytest.warns(mt.DesignWarning, match="'b' is too small .* 1 cluster is"):
        mt.randomize(data, [0, 1], match_on="x", within="site", cluster="school")


def test_the_strata_of_ready_blocks():
    data = sites(north=8, North=3, south=8)
    blocking = mt.match(data, "x", size=4, within="site")
    with pytest.warns(mt.DesignWarning) as seen:
        mt.randomize(data, [0, 1], blocks=blocking, rng=0)
    case, small = (str(warning.message) for warning in seen)
    assert "only in case" in case and "Stratum 'North' is too small" in small
    assert len(mt.randomize(data[["x"]], [0, 1], blocks=blocking).frame) == 19


def test_an_unmatched_stratum_is_named():
    with pytest.warns(mt.DesignWarning, match="in stratum 'west'"):
        mt.randomize(sites(east=8, west=1), [0, 1], within="site")


def test_a_batch_is_told_of_its_own_flaws_only():
    options = {"match_on": "x", "within": "site", "rng": 0}
    first = quietly(mt.randomize, sites(a=8, B=1, b=4, c=4), [0, 1], **options)
    assert first.extend(sites(a=4, c=2), rng=1).frame.block.max() == 11
    with pytest.warns(mt.DesignWarning, match="'c' is too small"):
        first.extend(sites(a=4, c=1), rng=1)


def test_rounded_shares_that_make_huge_blocks():
    data, shares = sites(a=200, b=8), {"a": [0.67, 0.33]}
    with pytest.warns(mt.MtdesignWarning, match="blocks of 100.*1 / 3"):
        mt.randomize(data, [0, 1], match_on="x", within="site", shares=shares)
