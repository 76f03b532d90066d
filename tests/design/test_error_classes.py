"""A bad option is an `OptionError`, and is also of the class that 0.2.0 raised."""

import pytest

import mtdesign as mt
from mtdesign.errors import DataError, DesignError, FormulaError, OptionError
from tests.design.kinds import FIRMS, LATER, PILOT, drawn


def randomize(arms=(0, 1), **options):
    return mt.randomize(FIRMS, arms, **options)


def power(**options):
    return mt.solve_power(n_blocks=50, power=0.8, **options)


def from_pilot(**options):
    return mt.match_from_pilot(FIRMS, "y ~ t + x", PILOT, **options)


@pytest.mark.parametrize(
    ("call", "earlier_class"),
    [
        (lambda: randomize(match_on="x", blocks="edu"), FormulaError),
        (lambda: randomize(categories=["edu"]), FormulaError),
        (lambda: drawn("totals").extend(LATER), FormulaError),
        (lambda: drawn("pairs").verify(FIRMS, blocks="edu"), FormulaError),
        (lambda: mt.load_design("design.zip", trust="False"), FormulaError),
        (lambda: mt.match(FIRMS, "x", caliper={"age": -1}), FormulaError),
        (lambda: mt.match(FIRMS, "x", weights=0), FormulaError),
        (lambda: from_pilot(learner=object()), FormulaError),
        (lambda: mt.match_minimax(FIRMS, "x", "linear"), FormulaError),
        (lambda: mt.Lipschitz(-1), FormulaError),
        (lambda: power(r2=2), FormulaError),
        (lambda: mt.Scheme("matched"), FormulaError),
        (lambda: mt.simulate(FIRMS, {}, "y"), FormulaError),
        (lambda: randomize([0, 0]), DesignError),
        (lambda: randomize(range(200_000)), DesignError),
        (lambda: randomize({0: 0.5, 1: 0.7}), DesignError),
        (lambda: randomize({0: 0.1234567, 1: 0.8765433}), DesignError),
        (lambda: randomize(None, factors={"a": [0]}), DesignError),
        (lambda: randomize(replicates=10**12), DesignError),
        (lambda: randomize(within="sex", shares={"f": [1, 1, 1]}), DesignError),
        (lambda: mt.match(FIRMS, "x + age", size=3, method="exact"), DesignError),
        (lambda: power(r2=1), DesignError),
        (lambda: power(r2=0.1, effect_sd=5), DesignError),
        (lambda: mt.minimax_allocation([4, 4], [1, 1, 1]), DataError),
    ],
)
def test_both_classes_catch_a_bad_option(call, earlier_class):
    with pytest.raises(OptionError) as caught:
        call()
    assert isinstance(caught.value, earlier_class)
