import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from tests.design.kinds import FIRMS, FRACTIONS, PILOT, firms
from tests.experiments import quietly

EVEN = FIRMS[:24]
TIED = {
    "match": lambda data: mt.match(data, "age + sex"),
    "triples": lambda data: mt.match(data, "edu", size=3, within="sex"),
    "caliper": lambda data: quietly(mt.match, data, "edu", caliper={"age": 2}),
    "pilot": lambda data: mt.match_from_pilot(data, "y ~ t + age", PILOT, **FRACTIONS),
    "minimax": lambda data: mt.match_minimax(data, "age", mt.Lipschitz()),
}


@pytest.mark.parametrize("name", TIED)
def test_with_an_id_row_order_does_not_settle_ties_in_ready_blocks(name):
    design = mt.randomize(EVEN, [0, 1], blocks=TIED[name](EVEN), id="id", rng=1)
    shuffled = EVEN.sample(frac=1, random_state=1)
    blocking = TIED[name](shuffled)
    with pytest.warns(mt.MtdesignWarning, match="formed again"):
        again = mt.randomize(shuffled, [0, 1], blocks=blocking, id="id", rng=1)
    pd.testing.assert_frame_equal(
        again.frame.sort_index(), design.frame, check_index_type=False
    )
    assert again.record == design.record and again.blocking.labels.equals(
        again.frame.block
    )
    kept = mt.randomize(
        shuffled.assign(pair=blocking.labels), [0, 1], blocks="pair", id="id"
    )
    assert kept.frame.block.equals(blocking.labels)


def test_blocks_without_ties_are_used_as_they_are():
    shuffled = FIRMS.sample(frac=1, random_state=1)
    blocking = mt.match(shuffled, "x + y")
    assert mt.randomize(shuffled, [0, 1], blocks=blocking, id="id").blocking is blocking


def test_the_callers_functions_are_in_scope():
    def half(values):
        return values > 0

    design = mt.randomize(FIRMS, [0, 1], within="half(x)", rng=0)
    assert design.frame.block.nunique() == 2 and design.verify(FIRMS)


@pytest.mark.parametrize(
    ("fraction", "options", "message"),
    [
        ({}, {"within": "sex"}, "cross the strata"),
        ({"treated_fraction": 1 / 3}, {"arms": {0: 1, 1: 1}}, "contradict"),
        ({"treated_fraction": 1 / 3}, {"totals": {1: 30}}, "contradict"),
        (
            FRACTIONS,
            {"within": "sex", "shares": {"f": [2, 1], "m": [1, 1]}},
            "contradict",
        ),
        (FRACTIONS, {"within": "sex", "shares": {"m": [1, 1]}}, "contradict"),
    ],
)
def test_a_pilot_overrides_nothing(fraction, options, message):
    blocking = mt.match_from_pilot(FIRMS, "y ~ t + x", PILOT, **fraction)
    with pytest.raises(mt.DesignError, match=message):
        mt.randomize(FIRMS, blocks=blocking, **{"arms": [0, 1]} | options)


def test_options_that_agree_with_a_pilot_change_nothing():
    blocking = mt.match_from_pilot(FIRMS, "y ~ t + x", PILOT, **FRACTIONS)
    plain = mt.randomize(FIRMS, [0, 1], blocks=blocking, rng=0)
    stated = mt.randomize(
        FIRMS, [0, 1], blocks=blocking, within="sex", shares={"m": [2, 1]}, rng=0
    )
    assert stated.frame.equals(plain.frame)
    with pytest.warns(mt.MtdesignWarning, match="replicates= has no effect"):
        mt.randomize(FIRMS, [0, 1], blocks=blocking, replicates=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"arms": list("abcdef"), "within": "s"},
            r"without some arm \(3, 4\).*merge small strata",
        ),
        ({"arms": {0: 2, 1: 1}, "blocks": "town"}, "larger blocks"),
        (
            {"arms": [0, 1], "within": "town", "method": "bernoulli"},
            "leave out method=",
        ),
        ({"arms": [0, 1], "totals": {1: 1}}, "Arm 1 has fewer than two"),
        ({"arms": {0: 43, 1: 17}, "match_on": "x"}, "pass totals="),
    ],
)
def test_flaws_are_reported_at_the_draw(options, message):
    data = firms(60).assign(s=np.repeat(range(4), [30, 25, 4, 1]))
    with pytest.warns(mt.MtdesignWarning, match=message):
        mt.randomize(data, rng=0, **options)
