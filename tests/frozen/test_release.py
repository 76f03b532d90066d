"""Programs keep their numbers, and seeds their assignments."""

import json

import pytest
from numpy.testing import assert_allclose

from tests.frozen.programs import PROGRAMS, STORED, run

EXPECTED = json.loads(STORED.read_text())


def test_every_stored_result_has_its_program():
    assert list(EXPECTED) == list(PROGRAMS)


@pytest.mark.parametrize("name", PROGRAMS)
def test_results_are_those_of_the_first_release(name):
    assert_allclose(run(name), EXPECTED[name], rtol=1e-8, atol=1e-12)
