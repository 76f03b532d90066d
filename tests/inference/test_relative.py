import numpy as np
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.experiments import (
    CLUSTERED,
    FORMULA,
    MIXED,
    assert_same,
    experiment,
    fit,
    quietly,
)


@pytest.mark.parametrize("cov_type", ["exact", "exact-small", "HC1"])
@pytest.mark.parametrize(
    ("blocks", "model"),
    [(MIXED, mt.MatchedTuplesModel), ([(9, 8, 12)] * 3, mt.StratifiedModel)],
)
def test_the_delta_method_on_the_arm_means(blocks, model, cov_type):
    data = experiment(blocks, members=3, lost=0.05).eval("y = y + 10")
    results = quietly(fit, data, CLUSTERED + " + z", cov_type, model)
    levels = quietly(results.contrast, np.eye(3))
    base, *others = levels.params
    jacobian = np.column_stack([-np.array(others) / base**2, np.eye(2) / base])
    relative = quietly(results.relative)
    assert list(relative.params.index) == list(results.params.index)
    assert_allclose(relative.params, np.array(others) / base - 1)
    assert_allclose(
        relative.cov_params(), jacobian @ levels.cov_params().to_numpy() @ jacobian.T
    )
    rescaled = quietly(
        fit, data.eval("y = 1e6 * y"), CLUSTERED + " + z", cov_type, model
    )
    assert_same(quietly(rescaled.relative), relative)
    assert "relative effect" in relative.summary().as_text()


def test_it_commutes_with_subgroups_and_covers_factors():
    data = (
        experiment([(1,) * 4] * 60)
        .eval("y = y + 10")
        .eval("a = arm // 2")
        .eval("b = arm % 2")
    )
    results = fit(data, "y ~ a + b + block(block)", "exact-small", mt.FactorialBlocked)
    low, high = data.groupby("a").y.mean()
    assert_allclose(results.relative().params["a"], high / low - 1)
    assert_same(results.relative().by("g"), results.by("g").relative())


def test_refusals_and_the_warning():
    data = experiment([(1, 1)] * 60)
    data["y"] -= data.y[data.arm == 0].mean()
    with pytest.raises(mt.DesignError, match="not positive"):
        fit(data.eval("y = y - 1")).relative()
    with pytest.warns(mt.MtdesignWarning, match="standard errors of zero"):
        fit(data.eval("y = y + 0.2")).relative()
    data["y"] += 10
    for step, message in [
        (lambda: fit(data, takeup="took").relative(), "compliers"),
        (lambda: fit(data).relative().relative(), "plain fit"),
        (lambda: fit(data, FORMULA, "FE-HC1").relative(), "does not identify"),
        (lambda: fit(data).contrast({1: 1}).relative(), "sum to zero"),
        (lambda: fit(data).relative().randomization_test(), "came from"),
    ]:
        with pytest.raises(mt.DesignError, match=message):
            step()
