"""Among equally good blocks, those of release 0.1.0 are chosen."""

import json
from pathlib import Path

import pytest

from tests.matching import tied

RELEASED = json.loads(Path(__file__).with_name("tied_0_1_0.json").read_text())


@pytest.mark.parametrize("case", tied.SMALL)
def test_small(case, engine):
    assert tied.outcome(case) == RELEASED[case]


@pytest.mark.slow
@pytest.mark.parametrize("case", tied.LARGE)
def test_large(case):
    assert tied.outcome(case) == RELEASED[case]
