from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from mtdesign.inference.checks.evidence import Columns, Evidence
from mtdesign.inference.checks.stated_units import _chance_of_even_parts
from tests.inference.checks.trials import PLAIN, STRATA, padded, said, trial


def restarted(sizes, arms=(0, 1)):
    data = trial(sum(sizes), arms)
    site = np.repeat(range(len(sizes)), sizes)[data.b]
    number = np.concatenate([np.arange(size) for size in sizes])[data.b]
    return data.assign(site=site, b=number, y=data.y + 1.5 * site)


@pytest.mark.parametrize(
    "data",
    [
        restarted([20] * 4),
        restarted([20, 20]),
        restarted([30, 12, 20]),
        restarted([15] * 3, (0, 1, 2)),
        restarted([15] * 3, (0, 0, 1)),
        restarted([5000] * 4),
        padded(restarted([20] * 4)),
        restarted([30] * 4).assign(y=lambda d: d.y.mask(d.x > 1.2)),
    ],
)
def test_labels_that_restart(data):
    assert "block(site, b)" in said(data)
    assert not said(data, "y ~ t + block(site, b)")


def test_a_split_that_changes_nothing_or_is_adjusted_for_passes():
    data = restarted([40] * 4)
    assert not said(data.assign(y=data.x))
    assert not said(data, "y ~ t + C(site) + block(b)")


def test_the_chance_of_an_even_split_is_that_of_enumeration():
    data = restarted([3] * 3)
    analysis = mt.MatchedTuplesModel.from_formula(PLAIN, data)._analysis
    evidence = Evidence.of(analysis, Columns(analysis.experiment), sample=True)
    even = [len({i // 2 for i in on}) == 3 for on in combinations(range(6), 3)]
    part = data.id.to_numpy()[evidence.rows] // 2
    assert _chance_of_even_parts(evidence, part) == pytest.approx(np.mean(even) ** 3)


@pytest.mark.parametrize("labels", [[-1], [0, 999], ["unmatched"]])
def test_a_label_shared_by_unmatched_units(labels):
    extra = [trial(1, [0] * 12 + [1] * 3, 1).assign(b=label) for label in labels]
    data = pd.concat([trial(30).assign(b=lambda d: d.b + 1), *extra])
    found = said(data.drop(columns=["id", "x"]).assign(y=np.sin(range(len(data)))))
    assert all(repr(label) in found for label in labels)
    assert f"holds {15 * len(labels)} units" in found


def test_blocks_of_many_sizes_pass():
    sizes = [1, 1, 1, 1, 2, 2, 3, 5, 8, 20]
    data = pd.concat([trial(1, [0, 1] * k, j).assign(b=j) for j, k in enumerate(sizes)])
    assert not said(data)
    strata = trial(100, [0, 0, 1, 1]).assign(b=lambda d: np.minimum(d.b // 3, 9))
    assert not said(strata, model=STRATA)


def test_losses_in_strata_point_to_their_model():
    data = trial(4, [0, 1] * 40)
    lost = data.assign(y=data.y.mask(data.x > 1))
    assert "Use StratifiedModel" in said(lost)
    assert not said(lost, model=STRATA)
    assert not said(data)
    assert not said(lost.assign(b=trial(80, [0, 0, 1, 1]).b, t=[0, 0, 1, 1] * 80))
