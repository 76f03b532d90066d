"""Fits from different frames are aligned, or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.experiments import MIXED, quietly
from tests.inference.families.outcomes import PAIRS, STRATA, fit, fits, outcomes

DESIGNS = {
    "pairs": (PAIRS, None, {}),
    "mixed": (MIXED, None, {}),
    "strata": (STRATA, None, {"model": mt.StratifiedModel}),
    "clusters": ([(2, 2)] * 12, 4, {"terms": "cluster(cluster)"}),
}


def shuffled(data):
    return data.sample(frac=1, random_state=1)


def through_text(data):
    return shuffled(data).map(lambda v: float(f"{v:.15g}") if type(v) is float else v)


CHANGES = {
    "shuffled": shuffled,
    "shuffled and reset": lambda d: shuffled(d).reset_index(drop=True),
    "sorted and reset": lambda d: d.sort_values(
        ["block", "arm", "v"], ignore_index=True
    ),
    "another index": lambda d: d.set_axis(d.index + 1000),
    "one label for all": lambda d: shuffled(d).set_axis([0] * len(d)),
    "last digits lost": lambda d: through_text(d).reset_index(drop=True),
    "blocks as text": lambda d: shuffled(d).astype({"block": str}),
    "few columns": lambda d: shuffled(d)[["block", "arm", "cluster", "u"]],
    "another wave": lambda d: d.assign(v=d.v[::-1].to_numpy(), y=0),
    "lists in a column": lambda d: shuffled(d).assign(g=[[1]] * len(d)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("design", DESIGNS)
def test_another_frame_of_the_same_units_gives_the_same_covariance(design, change):
    compositions, members, options = DESIGNS[design]
    data = outcomes(compositions, members=members, lost=0.05)
    first, second = fits(data, "yu", **options)
    found = mt.family([first, fit(CHANGES[change](data), "u", **options)])
    assert_allclose(found.cov_params(), mt.family([first, second]).cov_params())


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("design", ["pairs", "strata"])
def test_rows_dropped_for_each_outcome(design, reset):
    compositions, _, options = DESIGNS[design]
    data = outcomes(compositions, lost=0.08)
    data = data[data.groupby("block").y.transform("count") > 0]
    data = data[data.groupby("block").u.transform("count") > 0]
    data = data[data[["y", "u"]].notna().any(axis=1)] if design == "strata" else data
    frames = {name: data.dropna(subset=name, ignore_index=reset) for name in "yu"}
    found = mt.family([fit(frame, name, **options) for name, frame in frames.items()])
    expected = mt.family(fits(data, "yu", **options))
    assert_allclose(found.cov_params(), expected.cov_params())


def test_units_that_the_largest_fit_lacks_are_linked_among_the_others():
    data, options = outcomes(STRATA), {"model": mt.StratifiedModel}
    data.loc[:3, "y"] = data.loc[10:18:2, "u"] = data.loc[40:50:2, "w"] = np.nan
    apart = [fit(data.dropna(subset=name), name, **options) for name in "yuw"]
    expected = mt.family(fits(data, **options)).cov_params()
    assert_allclose(mt.family(apart).cov_params(), expected)


def test_identical_rows_stand_in_for_each_other():
    data = outcomes(STRATA)[["block", "arm", "y", "u"]].eval("y = y > 0\nu = u > 0")
    first, second = fits(data, "yu")
    found = mt.family([first, fit(shuffled(data).reset_index(drop=True), "u")])
    assert_allclose(found.cov_params(), mt.family([first, second]).cov_params())


def test_a_column_assigned_in_a_loop_and_arrays():
    data = outcomes(MIXED)
    expected = mt.family(fits(data)).cov_params()
    frame, looped, from_arrays = data[["block", "arm"]].copy(), {}, {}
    for name in "yuw":
        frame["outcome"] = data[name]
        looped[name] = fit(frame, "outcome")
        model = mt.MatchedTuplesModel(data[name].to_numpy(), data.arm, data.block)
        from_arrays[name] = model.fit("exact-small")
    assert_allclose(mt.family(looped).cov_params(), expected)
    assert_allclose(mt.family(from_arrays).cov_params(), expected)
    with pytest.raises(mt.FormulaError, match="Several fits are named 'outcome'"):
        mt.family(looped.values())


def test_a_design_fitted_on_two_endlines():
    rng = np.random.default_rng(0)
    baseline = pd.DataFrame({"id": range(80), "x": rng.normal(size=80)})
    design = mt.randomize(baseline, {"a": 2, "b": 2}, match_on="x", id="id", rng=0)
    both = baseline[["id"]].assign(y=rng.normal(size=80))
    both["u"] = both.y + rng.normal(size=80)
    waves = [
        both[["id", name]].sample(70, random_state=i, ignore_index=True).assign(day=i)
        for i, name in enumerate("yu")
    ]
    merged = waves[0].merge(waves[1], on="id", how="outer")

    def family(*frames):
        pairs = zip("yu", frames, strict=True)
        return mt.family([quietly(design.model, *pair).fit() for pair in pairs])

    assert_allclose(family(*waves).cov_params(), family(merged, merged).cov_params())


def test_clusters_are_joined_across_frames_with_other_rows():
    data = outcomes(PAIRS, members=4)
    data["u"] = data.groupby("cluster").u.transform("mean")
    options = {"terms": "cluster(cluster, size=size)"}
    first, second = fits(data, "yu", **options)
    schools = shuffled(data.drop_duplicates("cluster")).reset_index(drop=True)
    found = mt.family([first, fit(schools, "u", **options)])
    assert_allclose(found.cov_params(), mt.family([first, second]).cov_params())
    with pytest.raises(mt.DesignError, match="one has clusters"):
        mt.family([first, fit(schools, "u")])


def test_arms_in_another_order_and_another_reference():
    data = outcomes(MIXED)
    first, second = fit(data, "y"), fit(data, "u", control=2)
    turned = data.assign(arm=pd.Categorical(data.arm, [2, 0, 1]))
    found = mt.family([first, fit(turned, "u", control=2)])
    expected = mt.family([first, second])
    assert_allclose(found.cov_params(), expected.cov_params())


def reassigned(data):
    turned = data.block % 3 == 0
    return data.assign(arm=data.arm.mask(turned, data.arm.max() - data.arm))


def other_data(data):
    rng = np.random.default_rng(5)
    columns = ["x", "z", "y", "u"]
    return data.assign(**{name: rng.normal(size=len(data)) for name in columns})


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "change",
    [
        reassigned,
        lambda d: shuffled(reassigned(d)).reset_index(drop=True),
        lambda d: reassigned(d)[["block", "arm", "cluster", "u"]],
        lambda d: d.assign(block=d.block + 100),
        other_data,
        lambda d: shuffled(other_data(d)),
        lambda d: other_data(d)[["block", "arm", "cluster", "y", "u"]],
    ],
)
def test_another_experiment_is_refused(design, change):
    compositions, members, options = DESIGNS[design]
    data = outcomes(compositions, members=members)
    data = data[["block", "arm", "cluster", "x", "z", "y", "u"]]
    pair = fit(data, "y", **options), fit(change(data), "u", **options)
    with pytest.raises(mt.DesignError, match="may not be fits of the same experiment"):
        mt.family(pair)


def test_units_that_nothing_identifies_are_refused():
    data = outcomes(STRATA)
    second = shuffled(data)[["block", "arm", "u"]].reset_index(drop=True)
    with pytest.raises(mt.DesignError, match="fit both on one frame"):
        mt.family([fit(data[["block", "arm", "y"]], "y"), fit(second, "u")])


def test_disjoint_parts_and_other_arms_are_refused():
    data = outcomes(MIXED)
    halves = fit(data, "y", subset="block < 10"), fit(data, "u", subset="block >= 10")
    with pytest.raises(mt.DesignError, match=r"use by\(\)"):
        mt.family(halves)
    with pytest.raises(mt.DesignError, match="the same arms"):
        mt.family([fit(data, "y"), fit(data, "u", subset="arm < 2")])
