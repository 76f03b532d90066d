"""The progress bar of long runs."""

import sys
from typing import Any

_QUIET_SECONDS = 2.0


def progress_bar(total: int | None, description: str, enabled: bool = True) -> Any:
    """Open a bar that appears on a terminal or in a notebook once a run proves slow.

    Redirected output gets nothing, so logs stay clean.
    """
    from tqdm import tqdm

    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_notebook or getattr(sys.stderr, "isatty", lambda: False)()
    return tqdm(
        total=total,
        desc=description,
        disable=not (enabled and watched),
        delay=_QUIET_SECONDS,
        leave=False,
    )
