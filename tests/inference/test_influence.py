import numpy as np
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.experiments import CLUSTERED, FORMULA, MIXED, experiment, fit, quietly


@pytest.mark.parametrize(
    ("data", "formula", "options", "view"),
    [
        (experiment(MIXED[:9], lost=0.1), FORMULA + " + z", {}, lambda r: r),
        (experiment([(1, 1)] * 9), FORMULA, {"match_on": "z + v"}, lambda r: r),
        (
            experiment([(1, 1)] * 9, members=6),
            CLUSTERED,
            {"takeup": "took"},
            lambda r: r.by("g"),
        ),
        (
            experiment([(7, 8)] * 4, lost=0.1).eval("y = y + 9"),
            FORMULA + " + z",
            {"model": mt.StratifiedModel, "weights": "size"},
            lambda r: r.relative(),
        ),
    ],
    ids=["losses", "match_on", "subgroups", "strata"],
)
def test_each_row_is_the_fit_without_that_block(data, formula, options, view):
    data = data.assign(block="b" + data.block.astype(str))

    def analyse(frame):
        return view(fit(frame, formula, "exact-small", **options))

    results = quietly(analyse, data)
    table = results.influence()
    assert list(table.index.unique()) == sorted(set(data.block))
    assert_allclose(table.groupby("term").variance_share.sum(), 1)
    for block in table.index.unique():
        without, rows = quietly(analyse, data[data.block != block]), table.loc[[block]]
        assert list(rows.term) == list(without.params.index)
        assert_allclose(rows[["coef", "std_err"]].T, [without.params, without.bse])
        assert_allclose(rows.change, without.params - results.params, atol=1e-12)


def test_too_few_or_too_many_blocks(monkeypatch):
    assert quietly(fit, experiment([(1, 1)] * 2)).influence().coef.isna().all()
    with pytest.raises(mt.DesignError, match="only one"):
        fit(experiment([(9, 9)]), model=mt.StratifiedModel).influence()
    monkeypatch.setattr("mtdesign.inference.diagnostics.MAX_REFITS", 40)
    data = experiment([(1, 1)] * 50)
    data.loc[[14, 60], "y"] = 99
    with pytest.warns(mt.MtdesignWarning, match="only the 2"):
        assert list(quietly(fit, data).influence().index) == [7, 30]


def notes(*arguments, **options):
    return quietly(fit, *arguments, **options).summary().extra_txt or ""


def test_the_summary_names_what_carries_the_variance():
    data = experiment([(1, 1)] * 60)
    assert "influence()" not in notes(data)
    assert "Block 7 carries" in notes(data.assign(y=data.y.mask(data.index == 14, 60)))
    data = experiment([(20, 20)] * 3, members=3)
    data.loc[data.cluster == 33, ["y", "size"]] = 20, 300
    assert "Cluster 33 carries" in notes(data, CLUSTERED, model=mt.StratifiedModel)


def test_the_summary_says_when_events_are_rare():
    data = experiment([(1, 1)] * 60)
    assert "rare" not in notes(data.assign(y=data.z > 0))
    for y in (data.z > 1.5, data.z < 1.5):
        n_events = (data.z > 1.5).groupby(data.arm).sum().min()
        assert f"for {n_events} unit" in notes(data.assign(y=y))
    assert "rare" not in notes(data.assign(y=np.round(data.z)))
