"""An endline is joined with certainty, or refused."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mtdesign as mt
from mtdesign.design.endline import outcome_frame
from tests.experiments import assert_same, fit, quietly

N = 120
RNG = np.random.default_rng(0)
BASE = pd.DataFrame(
    {
        "id": np.arange(1, N + 1),
        "school": np.arange(N) // 5,
        "village": np.arange(N) // 20,
        "x": RNG.normal(size=N),
        "y": RNG.normal(size=N),
        "sex": RNG.choice(["f", "m"], N),
    }
)
LATER = pd.Series(RNG.normal(size=N))
PLAIN = "later ~ arm + block(block)"


def draw(baseline=BASE, **options):
    return mt.randomize(baseline, [0, 1], rng=1, **({"match_on": "x"} | options))


def shuffled(frame):
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def assert_fits(model, design, formula=PLAIN, later=LATER, **columns):
    """Compare with the formula on a frame that was put together by hand."""
    by_hand = design.frame.assign(later=np.asarray(later), **columns)
    assert_same(quietly(model.fit), quietly(fit, by_hand, formula, model=type(model)))


def through_stata(frame):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


SPELLINGS = {
    "int": lambda ids: ids,
    "float": lambda ids: ids.astype("float32"),
    "padded": lambda ids: ids.astype(str).str.zfill(4),
    "decimal": lambda ids: ids.astype(float).astype(str),
    "spaced": lambda ids: ids.astype(str) + " ",
    "mixed": lambda ids: pd.Series([i if i % 2 else str(i) for i in ids]),
    "category": lambda ids: ids.astype("category"),
}


@pytest.mark.parametrize("before", ["int", "padded", "decimal", "mixed"])
def test_retyped_ids(before):
    design = draw(BASE.assign(id=SPELLINGS[before](BASE.id)), id="id")
    for spell in SPELLINGS.values():
        endline = shuffled(pd.DataFrame({"id": spell(BASE.id), "y": LATER}))
        assert_fits(design.model("y", endline), design)


def test_accents_in_either_encoding():
    ids = "Süd " + BASE.id.astype(str)
    design = draw(BASE.assign(id=ids), id="id")
    endline = pd.DataFrame({"id": ids.str.normalize("NFD"), "y": LATER})
    assert_fits(design.model("y", shuffled(endline)), design)


def test_long_ids_keep_their_digits():
    ids = BASE.id + 2**60
    design = draw(BASE.assign(id=ids), id="id")
    endline = pd.DataFrame({"id": "0" + ids.astype(str), "y": LATER})
    assert_fits(design.model("y", shuffled(endline)), design)
    with pytest.raises(mt.DataError, match="Read it as text"):
        design.model("y", endline.assign(id=ids.astype(float)))


@pytest.mark.parametrize("twin", ["007", "7.0"])
def test_ids_that_retyping_confuses(twin):
    ids = BASE.id.astype(str).replace("8", twin)
    design = draw(BASE.assign(id=ids), id="id")
    endline = pd.DataFrame({"id": ids, "y": LATER})
    assert_fits(design.model("y", shuffled(endline)), design)
    with pytest.raises(mt.DataError, match="could each be several"):
        design.model("y", through_csv(endline.drop(6)))


def test_ids_in_the_index_and_blank_lines():
    design = draw(BASE.set_index("id"), id="id")
    endline = shuffled(pd.DataFrame({"id": BASE.id, "y": LATER}))
    for form in (endline.set_index("id"), endline.reindex(range(-3, N + 3))):
        assert_fits(design.model("y", form), design)
    with pytest.raises(mt.DataError, match="no 'id' in row 4"):
        design.model("y", endline.assign(id=endline.id.drop(4)))


@pytest.mark.parametrize("column", ["arm", "block", "school", "village"])
def test_design_columns_must_agree(column):
    design = draw(id="id", cluster="school", within="village")
    endline = design.frame.assign(y=LATER).astype({"block": float, "arm": float})
    formula = PLAIN + " + cluster(school)"
    assert_fits(design.model("y", through_stata(shuffled(endline))), design, formula)
    endline.loc[7, column] = endline[column].max() + 1
    with pytest.raises(mt.DataError, match=f"'{column}' differs .* in row 7"):
        design.model("y", endline)
    if column != "school":
        with pytest.raises(mt.DataError, match=f"'{column}' differs"):
            design.model("y", shuffled(endline.drop(columns="id")))


def test_a_column_that_was_cut_into_strata_may_change():
    design = draw(id="id", within="I(id > 60) + I(0 * x > 1)")
    assert_fits(design.model("y", BASE.assign(x=0, y=LATER)), design)


def test_change_scores_and_baseline_columns():
    design = draw(id="id")
    endline = shuffled(BASE.assign(y=LATER, x=-1.0))
    model = design.model("I(y - y_baseline)", endline, covariates="y_baseline + x")
    assert_fits(model, design, PLAIN + " + y + x", LATER - BASE.y)
    model = design.model("I(y - x)", endline.drop(columns="x"), covariates="x")
    assert_fits(model, design, PLAIN + " + x", LATER - BASE.x)
    model = design.model("I(y - x_baseline)", endline)
    assert_fits(model, design, PLAIN, LATER - BASE.x)
    for outcome, covariates in (("y", "y"), ("I(y - x)", "x")):
        with pytest.raises(mt.FormulaError, match=f"Write {covariates}_baseline"):
            design.model(outcome, endline, covariates=covariates)


def test_an_absent_unit_is_lost_whatever_the_outcome():
    design = draw(id="id")
    model = quietly(design.model, "I(~(y > 0))", BASE.assign(y=LATER)[5:])
    assert_fits(model, design, later=(LATER <= 0).astype(float).mask(BASE.id <= 5))


def test_a_baseline_column_is_not_passed_off_as_the_outcome():
    design = draw(id="id")
    with pytest.warns(mt.MtdesignWarning, match="No endline was given"):
        assert_fits(design.model("np.exp(y)"), design, later=np.exp(BASE.y))
    with pytest.raises(mt.DataError, match="no column of the endline"):
        design.model("y", BASE[["id"]].assign(score=LATER))
    design.model("y", design.frame)
    design.frame["y"] = LATER
    assert_fits(design.model("y"), design)


def test_by_cluster_a_covariate_is_the_baselines_mean():
    design = draw(cluster="school")
    means = BASE.groupby("school")[["x", "y"]].transform("mean")
    endline = BASE[["school", "sex"]].assign(y=LATER, x=LATER**2)
    formula = PLAIN + " + x + cluster(school)"
    for form in (endline, shuffled(endline), endline.drop(columns=["x", "sex"])):
        model = design.model("I(y - y_baseline)", form, covariates="x")
        assert_fits(model, design, formula, LATER - means.y, x=means.x)
    with pytest.raises(mt.DataError, match="categories have none"):
        design.model("y", endline, covariates="sex")


def test_the_baselines_own_rows_keep_their_own_covariates():
    design = draw(cluster="school")
    model = design.model("y", BASE.assign(y=LATER), covariates="x + sex")
    assert_fits(model, design, PLAIN + " + x + sex + cluster(school)")


def test_members_of_clusters_that_are_their_own_ids():
    design = draw(BASE[:24], id="id", cluster="id")
    endline = pd.DataFrame({"id": BASE.school + 1, "y": LATER})
    by_hand = endline.merge(design.frame[["id", "block", "arm"]])
    assert_same(
        quietly(design.model, "y", shuffled(endline)).fit(),
        quietly(
            fit,
            by_hand,
            "y ~ arm + block(block) + cluster(id)",
            model=mt.ClusterPairsModel,
        ),
    )


def test_position_needs_proof():
    design = draw(within="village")
    for shared in (["x"], ["id", "village"], list(BASE)):
        endline = through_csv(BASE[shared].assign(y=LATER))
        assert_fits(design.model("y", endline), design)
    roster = BASE.assign(member=np.arange(N) % 4)
    for shared in ([], ["village"], ["member"], ["village", "member"], ["sex"]):
        with pytest.raises(mt.DataError, match="do not prove"):
            draw(roster).model("y", roster[shared].assign(y=LATER))


def test_ties_in_a_sorted_column_are_no_proof():
    rounded = BASE[["x"]].round(2)
    assert rounded.x.duplicated().any()
    design = draw(rounded)
    assert_fits(design.model("y", rounded.assign(y=LATER)), design)
    ordered = rounded.sort_values("x", ignore_index=True)
    with pytest.raises(mt.DataError, match="do not prove"):
        draw(ordered).model("y", ordered.assign(y=LATER))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: pd.concat([d, d[:20]]), "more rows"),
        (lambda d: d.assign(block=d.block + 1), "more rows"),
        (lambda d: d.assign(village=d.village[::-1].to_numpy()), "more rows"),
        (lambda d: d.assign(arm=1 - d.arm), "arms differs"),
        (lambda d: shuffled(d.assign(arm=1 - d.arm))[9:], "arms differs"),
        (lambda d: d[["block", "y"]].assign(arm=1 - d.arm), "arms differs"),
        (lambda d: d.assign(id=d.id[::-1].to_numpy()), "blocks differs"),
    ],
)
def test_own_blocks_and_arms_are_checked(change, message):
    design = draw(within="village")
    with pytest.raises(mt.DataError, match=message):
        design.model("y", change(design.frame.assign(y=LATER).astype({"arm": int})))


def test_own_blocks_and_arms_find_the_baseline():
    design = draw()
    endline = design.frame[["block", "arm"]].assign(y=LATER, x=LATER**2).drop(3)
    model = quietly(design.model, "y", shuffled(endline), covariates="x + y_baseline")
    assert_fits(model, design, PLAIN + " + x + y", LATER.mask(LATER.index == 3))

    strata = draw(match_on=None, within="village")
    endline = shuffled(strata.frame[["block", "arm", "id"]].assign(y=LATER, x=LATER**2))
    by_hand = strata.frame.assign(later=LATER)
    assert_same(
        quietly(strata.model, "y", endline, covariates="x").fit(),
        quietly(fit, by_hand, PLAIN + " + x", model=mt.StratifiedModel),
    )
    with pytest.raises(mt.DataError, match="do not tell apart"):
        strata.model("y", endline.drop(columns="id"), covariates="x")


def test_ratios_and_weights_find_their_columns():
    design = draw(BASE.assign(w=BASE.id), id="id")
    endline = BASE[["id"]].assign(y=LATER, x=2.0, v=3.0)[::-1]

    def joined(endline, weights):
        arguments = endline, "ratio(y, x + 1)", None, {"weights": weights}
        return outcome_frame(design._assignment, design.frame, *arguments).sort_index()

    for weights, expected in (("w", BASE.id), ("v", 3)):
        frame = joined(endline, weights)
        assert_array_equal(frame[weights], expected)
        assert_array_equal(frame.y / frame.x, LATER / 2)
    with pytest.raises(mt.DataError, match="weights 'w' differ"):
        joined(endline.assign(w=1), "w")


def test_a_weighted_ratio_from_both_frames():
    design = draw(BASE.assign(w=BASE.id), id="id")
    endline = BASE[["id"]].assign(y=LATER, x=BASE.id % 3)
    by_hand = design.frame.assign(y=LATER, x=endline.x)
    assert_same(
        design.model("ratio(y, x)", shuffled(endline), weights="w").fit(),
        fit(by_hand, "ratio(y, x) ~ arm + block(block)", weights="w"),
    )


def test_leftovers_pass_through_the_join():
    design = draw(BASE[:61], id="id")
    assert design.frame.block.isna().sum() == 1
    for form, later in ((design, BASE[:61]), (draw(BASE[:61]), design.frame)):
        endline = shuffled(later.assign(y=LATER))
        frame = outcome_frame(form._assignment, form.frame, endline, "y", None, {})
        assert_array_equal(frame.sort_values("id").y, LATER[:61])
        assert frame.block.isna().sum() == 1 and frame.arm.notna().all()
