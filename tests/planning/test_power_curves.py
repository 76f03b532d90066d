"""`solve_power(use_t=True)`, and what a result says of itself."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from statsmodels.stats.power import TTestIndPower, TTestPower

import mtdesign as mt
from mtdesign.planning.power_curves import unmatched_share
from tests.experiments import experiment, fit, quietly


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("alpha", [0.05, 0.005])
def test_without_covariates_it_is_the_paired_and_the_two_sample_t_test(n, alpha):
    power = mt.solve_power(
        effect=-2, n_blocks=n, r2=0, alpha=alpha, use_t=True
    ).table.power
    assert power["matched"] == pytest.approx(
        TTestPower().power(2**0.5, n, alpha), abs=1e-6
    )
    assert power["complete"] == pytest.approx(
        TTestIndPower().power(2, n, alpha), abs=1e-6
    )


@pytest.mark.parametrize("counts", [(1, 1), (1, 1, 1), (2, 1), (2, 2), (2, 4)])
@pytest.mark.parametrize("n", [3, 5, 6, 9, 14])
def test_the_degrees_of_freedom_are_the_fits(counts, n):
    arms = dict(enumerate(counts))
    plan = mt.solve_power(effect=1, n_blocks=n, r2=0.5, arms=arms, use_t=True)
    df = fit(experiment([counts] * n), cov_type="exact-small").df_resid
    assert plan._curves["matched"].moments(n).df == pytest.approx(df)
    assert f"about {df:.1f} df" in repr(plan)


@pytest.mark.parametrize(("n", "size"), [(4, 2), (8, 2), (8, 4), (30, 3)])
def test_what_sorting_leaves_against_simulation(n, size):
    values = np.sort(np.random.default_rng(0).normal(size=(10_000, n * size)))
    simulated = values.reshape(-1, size).var(axis=1, ddof=1).mean()
    assert unmatched_share(n, size) == pytest.approx(simulated, rel=0.08)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"factors": ["a", "b", "c"]},
        {"takeup": 0.7, "attrition": 0.1, "sd": {0: 1, 1: 2}},
        {"cluster_size": 30, "icc": 0.1, "size_cv": 0.5, "match_on_size": True},
    ],
)
def test_the_three_questions_agree_and_tend_to_the_default(options):
    def solve(use_t=True, **question):
        return mt.solve_power(r2=0.6, use_t=use_t, **question, **options)

    for n in (5, 13, 700):
        effect = solve(n_blocks=n, power=0.9).effect
        assert solve(effect=effect, n_blocks=n).power == pytest.approx(0.9)
        assert solve(effect=effect, power=0.9).n_blocks == n
        assert solve(effect=0.9999 * effect, power=0.9).n_blocks > n
    small, large = (solve(t, n_blocks=10**5, power=0.8).table for t in (True, False))
    np.testing.assert_allclose(small, large, rtol=2e-3)


@pytest.mark.slow
def test_eight_pairs_against_simulation():
    plan = mt.solve_power(n_blocks=8, power=0.8, r2=0.85, use_t=True)

    def population(rng):
        x, noise = rng.normal(size=(2, 16))
        return {"x": x, "y": 0.85**0.5 * x + 0.15**0.5 * noise}

    row = quietly(
        mt.simulate,
        population,
        {"pairs": mt.Scheme("matched", "x")},
        "y",
        effects={0: 0, 1: plan.effect},
        procedures=["exact-small"],
        n_simulations=1000,
        rng=0,
    ).iloc[0]
    assert abs(row.power - 0.8) < 3 * row.power_se
    assert row.mse == pytest.approx(plan.std_err**2, abs=3 * row.mse_se)
    assert mt.solve_power(effect=plan.effect, n_blocks=8, r2=0.85).power > 0.95


def test_the_plot_passes_through_the_answer():
    plan = mt.solve_power(effect=1, power=0.8, r2=0.5, use_t=True)
    blocks, power = plan.plot(Figure().subplots()).lines[0].get_data()
    assert power[blocks == plan.n_blocks] == pytest.approx([plan.power])


@pytest.mark.parametrize(
    ("options", "text", "is_said"),
    [
        ({}, "use_t=True", True),
        ({"n_blocks": 50}, "use_t=True", False),
        ({"use_t": True}, "optimistic", False),
        ({"use_t": True, "takeup": 0.3}, "weak first stage", True),
        ({}, "Contrast", False),
        ({"arms": ["none", "cash", "loan"]}, "arm[cash] - arm[none]", True),
        ({"factors": ["price", "info"]}, "main effect of price", True),
        (
            {"arms": [*"abc"], "contrast": {"a": -1, "b": 0.5, "c": 0.5}},
            "0.5 * arm[b] + 0.5 * arm[c] - arm[a]",
            True,
        ),
    ],
)
def test_what_the_summary_says(options, text, is_said):
    plan = mt.solve_power(**({"effect": 1, "n_blocks": 10, "r2": 0.5} | options))
    assert (text in " ".join(repr(plan).split())) == is_said


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": 1e-200}, "effect=1e-200 is so small"),
        ({"effect": 1e-10}, "effect=1e-10 is so small"),
        ({"effect": None, "n_blocks": 10**400}, "n_blocks"),
        ({"sd": 1e200}, "sd in every arm"),
        ({"cluster_size": 9, "icc": 0.1, "size_cv": 1e200}, "size_cv"),
        ({"contrast": {0: -1e200, 1: 1e200}}, "contrast"),
        ({"use_t": "yes"}, "use_t must be"),
    ],
)
def test_absurd_numbers_are_refused_by_name(options, message, use_t):
    question = {"effect": 1, "power": 0.8, "r2": 0.5, "use_t": use_t}
    with pytest.raises(mt.MtdesignError, match=message):
        mt.solve_power(**(question | options))
