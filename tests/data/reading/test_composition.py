"""Blocks that lack an arm."""

import pytest

import mtdesign as mt
from tests.experiments import CLUSTERED, FORMULA, assert_same, experiment, fit, quietly

UNEVEN = [(3, 4), (6, 2), (5, 0), (4, 4), (2, 7), (0, 1), (5, 6), (9, 3)]


def named(blocks, **options):
    data = experiment(blocks, **options)
    return data.assign(block="school " + (data.block + 11).astype(str))


@pytest.mark.parametrize("cov_type", ["exact", "exact-small", "FE-HC1"])
@pytest.mark.parametrize("model", [mt.MatchedTuplesModel, mt.StratifiedModel])
@pytest.mark.parametrize("formula", [FORMULA + " + center(z)", CLUSTERED])
def test_drop_is_a_fit_on_the_other_blocks(formula, model, cov_type):
    data = named(UNEVEN, members=3 * (formula == CLUSTERED))
    gone = data.block.isin(["school 13", "school 16"])
    with pytest.warns(
        mt.MtdesignWarning, match="lacking an arm: 'school 13', 'school 16'"
    ):
        built = model.from_formula(formula, data, incomplete="drop", missing="raise")
    results, rest = (
        quietly(built.fit, cov_type),
        quietly(fit, data[~gone], formula, cov_type, model),
    )
    assert_same(results, rest)
    assert (results.df_resid, results.n_blocks, results.nobs) == (
        rest.df_resid,
        6,
        rest.nobs,
    )
    assert results.losses.equals(rest.losses)
    assert list(results.dropped.index) == list(data.index[gone])
    assert set(results.dropped.reason) == {"incomplete block"}


@pytest.mark.parametrize("model", [mt.MatchedTuplesModel, mt.StratifiedModel])
def test_blocks_without_one_composition_stop_and_name_the_way_out(model):
    with pytest.raises(
        mt.DesignError, match=r"'school 13', 'school 16'.*incomplete='drop'"
    ):
        fit(named(UNEVEN), model=model)


def test_a_block_that_the_design_gave_to_one_arm_lost_nobody():
    data = named([(1, 1)] * 10 + [(2, 0)])
    with pytest.raises(
        mt.DesignError, match=r"'school 21' lacks an arm \(1\).*more units"
    ):
        fit(data)
    assert list(quietly(fit, data, incomplete="lost").losses.lost) == [0, 1]
    assert list(quietly(fit, data, missing="drop-block").losses.lost) == [0, 0]


def test_plain_losses_are_inferred_unless_refused():
    data = experiment([(1, 1)] * 10).drop(3)
    assert_same(quietly(fit, data), quietly(fit, data, incomplete="lost"))
    assert quietly(fit, data).losses.lost.sum() == 1
    with pytest.raises(mt.DesignError, match="Block 1 lacks an arm"):
        fit(data, incomplete="raise")
    with pytest.raises(mt.FormulaError, match="Did you mean 'drop'"):
        fit(data, incomplete="dorp")


def test_a_stratum_whose_arm_all_lost_their_outcomes_can_be_dropped():
    data = experiment([(6, 6)] * 4)
    data.loc[(data.block == 2) & (data.arm == 1), "y"] = None
    results = quietly(fit, data, model=mt.StratifiedModel, incomplete="drop")
    assert_same(results, fit(data[data.block != 2], model=mt.StratifiedModel))
    assert len(results.dropped) == 12


def test_units_keep_their_order_whatever_is_lost():
    data = experiment([(2, 1), (1, 1), (2, 2)] * 5).sample(frac=1, random_state=0)
    layouts = [
        quietly(
            fit, data.assign(y=data.y.mask(data.z > cut))
        )._analysis.experiment.design
        for cut in (0.8, 9)
    ]
    assert list(layouts[0].rows) == list(layouts[1].rows)


def test_a_large_stratum_that_lacks_an_arm_is_not_taken_for_a_pair():
    data = experiment([(20, 20)] * 2).query("block == 0 or arm == 0")
    with pytest.raises(
        mt.DesignError, match="Stratum 1 has no unit with data in arm 1"
    ):
        mt.StratifiedModel.from_formula("y ~ arm + block(block)", data)
