import re
from itertools import product

import numpy as np
import pytest
from scipy import stats

import mtdesign as mt
from mtdesign.inference.checks.measurements import _imbalance
from tests.experiments import fit, quietly
from tests.inference.checks.trials import PLAIN, STRATA, said, trial

DATA = trial(200)
RNG = np.random.default_rng(0)
INCOME = RNG.lognormal(8.5, 1, 400).round()
ADJUSTED = "y ~ t + z + block(b)"


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (10 + DATA.y, [-99]),
        (DATA.y, [-999, 9999]),
        (DATA.y, [-99, -98, -88]),
        (1 * (DATA.y > 0), [9]),
        (1 * (DATA.y > 0), [99]),
        (RNG.integers(1, 6, 400), [-9]),
        (RNG.integers(18, 80, 400), [99]),
        (RNG.integers(18, 80, 400), [-1]),
        (INCOME, [-99]),
        (INCOME, [9999]),
        (INCOME, [9999999]),
        ((500 * DATA.y).round(), [-99]),
    ],
)
def test_codes_are_named_in_the_outcome_and_in_a_covariate(values, codes):
    coded = np.array(values, dtype=float)
    coded[:: 400 // 24][:24] = np.resize(codes, 24)
    assert f"data['y'].replace({codes}, np.nan)" in said(DATA.assign(y=coded))
    assert f"data['z'].replace({codes}" in said(DATA.assign(z=coded), ADJUSTED)
    assert not said(DATA.assign(y=values))


def test_codes_inside_an_expression_and_in_one_row_of_many():
    data = DATA.assign(z=DATA.x.mask(DATA.id < 3, -999))
    assert "'z' is -999 in 3 rows" in said(data, "I(y - z) ~ t + block(b)")
    assert not said(data, "y ~ t + z.replace(-999, 0) + block(b)")
    assert not said(
        data.assign(z=np.where(data.id < 9, 99, data.id % 3)), "y ~ t + C(z) + block(b)"
    )
    assert not said(data.assign(gap=data.z == -999), ADJUSTED + " + gap")
    single = DATA.y.mask(DATA.id < 3, 999.9).astype("float32")
    assert "is 999.9" in said(DATA.assign(y=single))
    large = trial(20000)
    assert "9999 in 1 row" in said(large.assign(y=large.y.mask(large.id == 77, 9999)))


@pytest.mark.parametrize(
    "values",
    [
        RNG.integers(0, 100, 400),
        np.minimum(RNG.normal(80, 12, 400).round(), 99),
        RNG.integers(0, 10, 400),
        RNG.integers(-1, 2, 400),
        RNG.choice([-1, 1], 400),
        RNG.choice([0, 99], 400),
        RNG.choice([0, 0, 19, 29, 99], 400),
        RNG.choice([0, 0, 9.99, 19.99, 99.99], 400),
        np.append(RNG.integers(-98, 300, 399), -99),
    ],
)
def test_real_values_that_look_like_codes_pass(values):
    assert not said(DATA.assign(y=values))


@pytest.mark.parametrize("model", [mt.MatchedTuplesModel, STRATA])
def test_takeup_as_a_covariate(model):
    data = DATA.assign(
        z=DATA.x + 2 * DATA.t > 1, b=DATA.b % (4 if model is STRATA else 999)
    )
    assert "takeup='z'" in said(data, ADJUSTED, model)
    assert "takeup" not in said(data.assign(z=DATA.x + DATA.t), ADJUSTED, model)
    assert "'z' differs" in said(data.assign(z=DATA.x + DATA.t), ADJUSTED, model)
    assert not said(data, model=model, takeup="z")


def test_imbalance_is_in_units_of_the_randomization_distribution():
    values = np.random.default_rng(0).normal(size=10)
    block, arm = np.arange(10) // 2, np.arange(10) % 2
    gaps = [np.diff(values)[::2] @ signs for signs in product((1, -1), repeat=5)]
    assert _imbalance(values, arm, block, 0) == pytest.approx(
        abs(gaps[0]) / np.std(gaps)
    )


def test_baseline_covariates_pass_despite_losses_shared_values_or_rarity():
    data = trial(600).assign(z=lambda d: d.x)
    assert not said(data.assign(y=data.y.mask((data.t == 1) & (data.z > 0))), ADJUSTED)
    classes = trial(30, [0, 1] * 20)
    teacher = np.random.default_rng(0).normal(size=60)[2 * classes.b + classes.t]
    assert not said(classes.assign(z=teacher), ADJUSTED, STRATA)
    rare = trial(40, [1] + [0] * 19)
    assert not said(rare.assign(z=1 * ((rare.t == 1) & (rare.b < 2))), ADJUSTED)


def revenue(data):
    return data.assign(y=np.exp(1.5 * data.y) * (data.x > 0.84))


def test_a_skewed_estimate_points_to_the_randomization_test():
    data = revenue(trial(200, [1] + [0] * 9))
    with pytest.warns(mt.InferenceWarning, match=r"randomization_test\(\)") as caught:
        fit(data, PLAIN)
    stated = float(re.search(r"skewness of ([\d.]+\d)", str(caught[0].message))[1])
    assert stated == pytest.approx(stats.skew(data.y), rel=0.1)
    assert not said(revenue(trial(200, [0, 1] * 5)))
    assert not said(trial(200, [1] + [0] * 9))
    assert "is skewed" in said(
        revenue(trial(400, [1] + [0] * 99)), "y ~ t + block(1)", STRATA
    )


def test_skew_is_no_fault_of_quantiles():
    data = trial(100, [1] + [0] * 9)
    results = quietly(fit, data.assign(y=np.exp(2 * data.y)), PLAIN)
    assert "is skewed" in str(results.summary())
    assert "is skewed" not in str(results.quantile_effects([0.5]).summary())


def _counts(codes=(-99,), step=20):
    data = trial(300)
    data["y"] = np.random.default_rng(0).poisson(5, 600) + data.t
    data.loc[::step, "y"] = np.resize(codes, len(data[::step]))
    return data


@pytest.mark.parametrize("codes", [(-999, -888, -777, -555), (-99, -95), (995, 999)])
def test_a_surveys_own_codes_do_not_hide_the_usual_ones(codes):
    assert f"replace({list(codes)}" in said(_counts(codes))


def test_a_code_may_fill_most_rows():
    data = _counts()
    assert "-99" in said(data.assign(y=data.y.mask(data.x < 0.5, -99)))


@pytest.mark.parametrize("name", ["mask_days", "days_elsewhere"])
@pytest.mark.parametrize("dtype", [int, str])
def test_codes_are_found_under_any_name_and_as_text(name, dtype):
    data = _counts().astype({"y": dtype}).rename(columns={"y": name})
    text = said(data, f"I({name} - x) ~ t + block(b)")
    assert "-99" in text and ("pd.to_numeric" in text) == (dtype is str)


@pytest.mark.parametrize(
    ("more", "options"), [(" + cluster(id, size=n)", {}), ("", {"weights": "n"})]
)
def test_codes_in_sizes_and_weights(more, options):
    data = trial(30).eval("n = 50 + id")
    data.loc[3, "n"] = 9999
    assert "'n' is 9999" in said(data, PLAIN + more, **options)


def test_one_loss_does_not_explain_a_category_that_the_treatment_moves():
    data = trial(300)
    data["job"] = np.where(data.x < 1.5 * data.t - 1, 2, 1 + 2 * (data.b % 2))
    data.loc[5, "y"] = np.nan
    assert "differs by arm" in said(data, "y ~ t + C(job) + block(b)")
