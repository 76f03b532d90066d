"""The progress bar of long runs."""

import sys
import threading
from functools import cache
from typing import Any

_QUIET_SECONDS = 2.0


@cache
def _bar_class() -> Any:
    """Make a tqdm with a thread lock: its own fixes multiprocessing's start method."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar


def progress_bar(total: int | None, description: str, enabled: bool = True) -> Any:
    """Open a bar that appears on a terminal or in a notebook once a run proves slow.

    Redirected output gets nothing, so logs stay clean.
    """
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_notebook or getattr(sys.stderr, "isatty", lambda: False)()
    return _bar_class()(
        total=total,
        desc=description,
        disable=not (enabled and watched),
        delay=_QUIET_SECONDS,
        leave=False,
        # No monitor thread wakes a bar that has slowed down, so it must not skip.
        miniters=1,
    )
