import subprocess
import sys

import pytest

PROGRAM = """
import multiprocessing, sys
from mtdesign import _progress
sys.stderr.isatty, _progress._QUIET_SECONDS = lambda: True, 0
for enabled in (False, True):
    with _progress.progress_bar(3, "Working", enabled) as bar:
        bar.update(1)
multiprocessing.set_start_method("spawn")
"""


@pytest.mark.slow
def test_bars_leave_the_start_method_alone():
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, check=True
    )
    assert b"Working" in run.stderr
