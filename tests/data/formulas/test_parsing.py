"""Formulas that cannot mean what they say are refused, with the spelling that works."""

import re

import numpy as np
import pytest

import mtdesign as mt
from mtdesign.data.formulas.parsing import parse_formula
from tests.experiments import assert_same, experiment, fit, quietly

DATA = experiment([(1, 1)] * 48).assign(
    site=lambda d: d.block // 12 + 1, pair=lambda d: d.block % 12 + 1, wave=1
)


@pytest.mark.parametrize(
    ("outcome", "spelling"),
    [
        *((text, text) for text in ("y - z", "y * z", "y / z", "y**2", "-y", "y + 1")),
        *((text, text) for text in ("y - 1", "y / 100", "2 * y", "(y - z) / 2")),
        ("size^2", "size**2"),
        ("y:z", "y*z"),
    ],
)
def test_an_operator_on_the_outcomes_side(outcome, spelling):
    with pytest.raises(mt.FormulaError, match=re.escape(f"I({spelling})")):
        fit(DATA, f"{outcome} ~ arm + block(block)")
    assert_same(
        fit(DATA, f"I({spelling}) ~ arm + block(block)"),
        fit(DATA.assign(y=DATA.eval(spelling))),
    )


def test_two_outcomes_point_to_a_family():
    with pytest.raises(mt.FormulaError, match=r"I\(y \+ z\).*mt.family\(\[\.\.\.\]\)"):
        parse_formula("y + z ~ arm + block(block)")


def test_a_caret_is_not_a_power():
    with pytest.warns(mt.MtdesignWarning, match="exclusive or"):
        fit(DATA, "y ~ arm + I(size^2) + block(block)")


@pytest.mark.parametrize("role", ["block({})", "block(block) + cluster({})"])
@pytest.mark.parametrize(
    "labels",
    [
        *(f"site {op} pair" for op in ("+", "-", "*", "/", "//", "%", "^", "|", "&")),
        *("site ** pair", "site + pair + wave", 'Q("site") + pair', "-(site + pair)"),
        *("10 * site + pair", "C(site + pair)", "site.astype(int) * pair"),
        "site and pair",
    ],
)
def test_operators_between_labels(role, labels):
    with pytest.raises(
        mt.FormulaError, match=r"commas: (block|cluster)\(.*site.*, pair"
    ):
        fit(DATA, "y ~ arm + " + role.format(labels))


@pytest.mark.parametrize(
    "labels",
    [
        *("[site, pair]", "100 * site + pair", "cluster // 2", "cluster // width"),
        *("site.astype(str) + '-' + pair.astype(str)", "I(block * wave)"),
    ],
)
def test_expressions_that_keep_labels_apart(labels):
    width = 2
    model = mt.MatchedTuplesModel.from_formula(f"y ~ arm + block({labels})", DATA)
    assert model.fit().n_blocks == len(DATA) / width
    assert_same(model.fit(), fit(DATA))


def test_a_size_may_be_arithmetic():
    formula = "y ~ arm + block(block) + cluster(size={})"
    assert_same(
        quietly(fit, DATA, formula.format("size * site")),
        quietly(fit, DATA.assign(n=DATA["size"] * DATA.site), formula.format("n")),
    )


@pytest.mark.parametrize(
    "formula",
    [
        *("np.exp(y) ~ arm + y", "y ~ arm + I(y > 0)", 'Q("y") ~ arm + y:z'),
        *("I(y - z) ~ arm + z + y", "I(y - y_baseline) ~ arm + y"),
        *("ratio(y, size) ~ arm + y", "ratio(y, size) ~ arm + np.log(size)"),
    ],
)
def test_the_outcome_as_a_covariate(formula):
    with pytest.raises(mt.FormulaError, match="also a covariate"):
        fit(DATA.assign(y_baseline=DATA.z), formula + " + block(block)")


def test_a_change_may_be_adjusted_for_its_start():
    assert_same(
        fit(DATA, "I(y - z) ~ arm + z + block(block)"),
        fit(DATA.assign(y=DATA.y - DATA.z), "y ~ arm + z + block(block)"),
    )


def test_ratio():
    def outcome(text, **options):
        formula = parse_formula(f"{text} ~ arm + block(block)", **options)
        return formula.outcome, formula.denominator

    assert outcome("ratio(a, b)") == ("a", "b")
    assert outcome("ratio(a - c, np.abs(b))") == ("a - c", "np.abs(b)")
    assert outcome("ratio") == ("ratio", None)
    assert outcome("ratio(a, b)", eval_env={"ratio": 0.5}) == ("a", "b")
    assert outcome("ratio(a, b)", eval_env={"ratio": max}) == ("ratio(a, b)", None)
    with pytest.raises(mt.FormulaError, match="numerator and a denominator"):
        outcome("ratio(a)")


def test_the_users_own_ratio():
    ratio = np.divide
    model = mt.MatchedTuplesModel.from_formula(
        "ratio(y, size) ~ arm + block(block)", DATA
    )
    assert_same(model.fit(), fit(DATA.assign(y=ratio(DATA.y, DATA["size"]))))


def test_a_bare_power_is_no_power_and_says_so():
    design = mt.randomize(mt.datasets.baseline(40), [0, 1], match_on="income", rng=0)
    design.frame["y"] = design.frame.income * design.frame.age
    build = mt.MatchedTuplesModel.from_formula
    for call in (
        lambda: build("y ~ arm + age + age**2 + block(block)", design.frame),
        lambda: design.model("y", covariates="age + age**2"),
        lambda: design.model("y", covariates=["age", "age**2"]),
    ):
        with pytest.warns(mt.MtdesignWarning, match=r"write I\(age\*\*2\)"):
            call()
    build("y ~ arm + I(age**2) + block(block)", design.frame)
