"""Which term is the treatment."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mtdesign as mt
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.parsing import parse_formula
from mtdesign.data.reading.treatment import check_first_term, read_arms
from mtdesign.data.tables.labels import ordered_labels
from tests.experiments import assert_same, experiment, fit, quietly

DESIGNS = {
    "pairs": [(1, 1)] * 60,
    "triples": [(1, 1, 1)] * 40,
    "two to one": [(2, 1)] * 50,
    "quads": [(2, 2)] * 80,
    "mixed": [(1, 1), (3, 1), (1, 2), (2, 2)] * 15,
    "few pairs": [(1, 1)] * 5,
    "strata": [(30, 30)] * 8,
    "strata with their own shares": [(10, 40), (40, 10), (25, 25)],
}


def check(terms, data):
    formula, evaluator = parse_formula(f"y ~ {terms} + block(block)"), Evaluator(data)
    arms, arm, _ = read_arms(evaluator, formula)
    check_first_term(evaluator, formula, arms, arm, ordered_labels(data.block))


def unnamed(design, seed=0, **options):
    """An experiment whose treatment does not give itself away by its name."""
    return experiment(DESIGNS[design], seed, **options).rename(columns={"arm": "grant"})


@pytest.mark.parametrize("design", ["pairs", "triples", "two to one", "quads"])
@pytest.mark.parametrize("first", ["g", "size", "I(x > 0)", "z"])
@pytest.mark.parametrize("kept", [1, 0.85])
def test_a_covariate_before_the_treatment(design, first, kept):
    data = unnamed(design).sample(frac=kept, random_state=0)
    with pytest.raises(mt.FormulaError, match=r"treatment='C\(grant\)'"):
        check(f"{first} + v + C(grant)", data)


def test_clusters_count_once():
    data = unnamed("pairs", members=9).assign(urban=lambda d: d.shock > 0)
    for first in ("urban", "g"):
        with pytest.raises(mt.FormulaError, match="balance 'grant'"):
            check(f"{first} + grant + cluster(cluster)", data)


def test_in_strata_a_quota_looks_like_a_treatment():
    data = unnamed("strata")
    with pytest.warns(mt.MtdesignWarning, match="balance 'grant' and not 'g'"):
        check("g + grant", data)
    with pytest.raises(mt.FormulaError, match="balance 'treated' and not 'g'"):
        check("g + treated", data.assign(treated=data.grant))
    check("treated + grant", data.assign(treated=data.g))


@pytest.mark.parametrize("design", DESIGNS)
def test_sound_formulas_pass(design):
    for seed in range(12):
        data = unnamed(design, seed, members=seed % 3)
        data["place"] = data.groupby("block").cluster.rank(method="dense") % 2
        terms = "grant + g + I(x > 0) + I(shock > 0) + place + z + cluster(cluster)"
        for kept in (1, 0.7):
            check(terms, data.sample(frac=kept, random_state=seed))


@pytest.mark.parametrize("n_strata", [1, 2, 4, 20])
def test_coin_flips_pass(n_strata):
    rng = np.random.default_rng(n_strata)
    for _ in range(25):
        data = pd.DataFrame(rng.integers(2, size=(200, 4)), columns=[*"yabc"])
        check("a + b + c", data.assign(block=np.arange(200) % n_strata))


@pytest.mark.parametrize("name", ["grant", "C(grant)", "C( grant )"])
def test_treatment_names_a_later_term(name):
    data = unnamed("triples")
    formula = parse_formula("y ~ g + C(grant) + z + block(block)")
    arms, arm, covariates = read_arms(Evaluator(data), formula, treatment=name)
    assert arms.effect_names == ("C(grant)[T.1]", "C(grant)[T.2]")
    assert covariates == [("g",), ("z",)]
    assert_array_equal(arm, data.grant)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": "grnt"}, "Did you mean 'grant'"),
        ({"treatment": "v"}, "not a term"),
        ({"treatment": []}, "name of one term"),
        ({"treatment": "grant", "factorial": True}, "factors="),
    ],
)
def test_bad_treatment(options, message):
    formula = parse_formula("y ~ g + grant + block(block)")
    with pytest.raises(mt.FormulaError, match=message):
        read_arms(Evaluator(unnamed("pairs")), formula, **options)


def test_doses_held_as_text_keep_their_numeric_order():
    data = experiment(DESIGNS["pairs"])
    doses, formula = (
        data.assign(arm=np.array(["5", "10"])[data.arm]),
        "y ~ arm + block(block)",
    )
    with pytest.warns(mt.MtdesignWarning, match="patsy would take '10'"):
        assert_same(fit(doses, formula), fit(data))
    assert_same(fit(doses, formula, control=5), fit(data))
    assert list(quietly(fit, doses).params.index) == ["C(arm)[T.5]"]
