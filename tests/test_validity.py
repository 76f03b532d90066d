"""A seeded slice of the validity grid, and proof that its verdicts can fail."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import mtdesign as mt

SLICE = [
    "pairs: matched covariate + attrition",
    "clusters: covariates + subgroups",
    "small strata: covariates;",
    "tuples: attrition + unequal shares",
    "7 arms in 8 blocks",
    "two treated a stratum",
    "field: 12 strata of 50, nonresponse weights",
]


@pytest.fixture
def validity(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[1] / "benchmarks")
    return importlib.import_module("validity")


@pytest.mark.slow
@pytest.mark.parametrize("start", SLICE)
def test_cells_hold_or_warn(validity, start):
    cell = next(c for c in validity.all_cells().items() if c[0].startswith(start))
    assert [verdict.faults for verdict in validity.check(cell, 120)] == [[], []]


def test_a_cell_that_is_biased_and_does_not_shrink_fails(validity):
    def make(rng, scale):
        y, unit = rng.normal(size=40), np.arange(40)
        return mt.MatchedTuplesModel(y, unit % 2, unit // 2), 0.5

    faults = validity.check(("wrong", make), 60)[1].faults
    assert faults == ["bias", "coverage", "one tail", "root n", "default"]
