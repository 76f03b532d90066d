"""Programs keep their numbers, and seeds their assignments."""

import json

import pytest
from numpy.testing import assert_allclose

from tests.frozen import programs, programs_0_2_0

RELEASES = {"0.1.0": programs, "0.2.0": programs_0_2_0}
EXPECTED = {
    version: json.loads(module.STORED.read_text())
    for version, module in RELEASES.items()
}


@pytest.mark.parametrize("version", RELEASES)
def test_every_stored_result_has_its_program(version):
    assert list(EXPECTED[version]) == list(RELEASES[version].PROGRAMS)


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v, names in EXPECTED.items() for name in names]
)
def test_results_are_those_of_the_release(version, name):
    found = programs.run(RELEASES[version].PROGRAMS[name])
    assert_allclose(found, EXPECTED[version][name], rtol=1e-8, atol=1e-12)
