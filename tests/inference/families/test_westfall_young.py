"""Westfall and Young's p-values, against refits of every assignment."""

from itertools import permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.experiments import quietly
from tests.inference.families.outcomes import PAIRS, TRIPLES, fit, fits, outcomes


def westfall_young(members, **options):
    return mt.family(members).adjusted_pvalues("westfall-young", **options).to_numpy()


def by_refitting(data, refit):
    """Step down over every assignment, each fitted from its own frame."""
    units = data.drop_duplicates("cluster")
    ways = [sorted(set(permutations(arms))) for _, arms in units.groupby("block").arm]

    def sizes(frame):
        return abs(np.concatenate([each.tvalues for each in refit(frame)]))

    draws = np.array(
        [
            sizes(data.assign(arm=np.concatenate(way)[data.cluster]))
            for way in product(*ways)
        ]
    )
    observed, adjusted, highest = sizes(data), {}, 0
    order = list(np.argsort(-observed))
    for place, first in enumerate(order):
        largest = draws[:, order[place:]].max(axis=1)
        highest = max(highest, np.mean(largest >= observed[first] - 1e-9))
        adjusted[first] = highest
    return [adjusted[place] for place in range(len(order))]


@pytest.mark.parametrize(
    ("compositions", "members", "terms"),
    [
        ([(1, 1)] * 5, None, ["", "", ""]),
        ([(1, 1)] * 5, None, ["z", "", "v"]),
        ([(2, 1), (1, 1), (2, 2)], None, ["", "", "z"]),
        ([(1, 1)] * 5, 4, ["cluster(cluster)", "z + cluster(cluster, size=size)"]),
    ],
)
def test_enumeration_matches_refitting(compositions, members, terms):
    data = outcomes(compositions, members=members)
    data.loc[1, "w"] = np.nan if not terms[-1] else data.w[1]

    def refit(frame):
        pairs = zip("yuw", terms, strict=False)
        return [fit(frame, name, own, "exact-contrast") for name, own in pairs]

    assert_allclose(westfall_young(refit(data)), by_refitting(data, refit))


@pytest.mark.slow
def test_lost_units_are_redrawn_with_the_rest():
    data = outcomes([(2, 2), (2, 3)])
    data.loc[0, "y"] = data.loc[6, "u"] = np.nan

    def refit(frame):
        return fits(frame, "yu", "", "exact-contrast")

    assert_allclose(westfall_young(refit(data)), by_refitting(data, refit))


@pytest.mark.parametrize(
    ("compositions", "outcome", "options"),
    [
        ([(1, 1)] * 9, "u", {"terms": "z"}),
        ([(1, 1)] * 9, "y", {"takeup": "took"}),
        ([(1, 1)] * 9, "ratio(u, size)", {}),
        ([(1, 1)] * 9, "u", {"weights": "size", "adjustment": "totals", "terms": "z"}),
        ([(4, 4), (3, 3)], "u", {"model": mt.StratifiedModel, "terms": "z"}),
        (
            [(4, 4), (3, 3)],
            "u",
            {"model": mt.StratifiedModel, "estimator": "fixed-effects"},
        ),
    ],
)
def test_one_test_is_the_fits_own_randomization_test(compositions, outcome, options):
    own = fit(outcomes(compositions), outcome, **options)
    assert_allclose(westfall_young([own]), own.randomization_test().pvalue)


def test_copies_cost_nothing_however_many():
    data = outcomes([(2, 2)] * 3 + [(1, 1)] * 2)
    members = {str(i): fit(data.eval(f"u = u * {i + 1}"), "u") for i in range(19)}
    assert_allclose(
        westfall_young(members), members["0"].randomization_test().pvalue.iloc[0]
    )


def test_a_relative_effect_is_tested_as_its_difference():
    members = fits(outcomes(PAIRS).eval("u = u + 30"), "uw")
    relative = [members[0].relative(), members[1]]
    assert_allclose(westfall_young(relative), westfall_young(members))


def test_a_third_arms_effects_leave_the_others_correction_alone():
    data = outcomes(TRIPLES)
    lifted = data.assign(**{n: data[n] + 50 * (data.arm == 2) for n in "uw"})
    first, second = (
        [own.contrast({1: 1, 0: -1}) for own in fits(frame, "uw")]
        for frame in (data, lifted)
    )
    assert_allclose(westfall_young(first), westfall_young(second))


def test_main_effects_leave_the_interactions_correction_alone():
    data = outcomes([(1, 1, 1, 1)] * 20).eval("a = arm // 2\nb = arm % 2")

    def interactions(frame):
        build = mt.FactorialBlocked.from_formula
        models = (build(f"{name} ~ a * b + block(block)", frame) for name in "uw")
        return [model.fit().contrast([1, -1, -1, 1]) for model in models]

    lifted = data.eval("u = u + 50 * a\nw = w + 50 * a")
    found = [westfall_young(interactions(f), n_resamples=499) for f in (data, lifted)]
    assert_allclose(*found)


@pytest.mark.parametrize(
    ("compositions", "options"),
    [
        ([(1, 1, 1)] * 150, {}),
        ([(1, 1)] * 200, {"missing": "drop-block"}),
        ([(40, 60), (50, 50)] * 2, {"model": mt.StratifiedModel, "terms": "v"}),
    ],
)
def test_large_samples_agree_with_romano_wolf(compositions, options):
    first, second = fits(outcomes(compositions, lost=0.1), "uw", **options)
    family = mt.family([quietly(first.by, "g"), second])
    found = family.adjusted_pvalues("westfall-young", n_resamples=1999)
    assert_allclose(found, family.adjusted_pvalues(), atol=0.06)


def test_strata_with_gaps_of_their_own_are_compared_within_strata():
    data = outcomes([(15, 15), (10, 20)] * 2, lost=0.2)
    lifted = data.eval("u = u + 100 * block\nw = w - 50 * block\nz = z + 9 * block")
    first, second = (
        westfall_young(
            fits(frame, "uw", "z", model=mt.StratifiedModel), n_resamples=199
        )
        for frame in (data, lifted)
    )
    assert_allclose(first, second)


def test_clusters_row_order_changes_no_draw():
    data = outcomes([(2, 2)] * 10, members=3, lost=0.1)
    first, second = (
        westfall_young(fits(frame, "uw", "cluster(cluster)"), n_resamples=199)
        for frame in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(first, second)


def test_what_has_no_randomization_test_is_refused():
    own = fit(outcomes([(1, 1)] * 100), "y")
    for member in (quietly(own.quantile_effects, 0.5), own.contrast([0, 1])):
        with pytest.raises(mt.DesignError, match="Use method='romano-wolf'"):
            westfall_young([member])
