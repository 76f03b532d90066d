"""Machine code from plain Python functions, made by Numba once it is worth the wait.

Numba is not imported before then. It keeps what it compiles on disk, so only the first
large problem after installation waits for the compiler.
"""

import hashlib
import inspect
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

# The interpreter takes about a second over this many points.
LARGE = 4_000
# Small problems add up: this many steps take about as long as compiling.
_PATIENCE = 5_000_000
# Kernels allocate nothing, so they can go without counting references, which is slow.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
# Python never calls an inner kernel, and its wrapper would take long to compile.
_INNER = {"forceinline": True, "no_cpython_wrapper": True}

# Functions that Numba has yet to be told of, with their bodies' makers and options.
_pending: list[tuple[Callable[..., Any], Callable[[], Any], dict[str, Any]]] = []
_lock = threading.Lock()
_interpreted_steps = 0


def kernel(function: Function) -> Function:
    """Let compiled code call this function, which is left as it is."""
    return compiled_as(function)(function)


def rough_kernel(function: Function) -> Function:
    """Make a kernel whose last digits do not matter, so it may add in any order."""
    return compiled_by(lambda: function, fastmath=True)(function)


def compiled_as(body: Callable[..., Any]) -> Callable[[Function], Function]:
    """Let compiled code call a function, and run `body` in its place."""
    return compiled_by(lambda: body)


def compiled_by(
    make: Callable[[], Any], **options: Any
) -> Callable[[Function], Function]:
    """Do the same with a body that cannot be made before Numba is imported."""

    def register(function: Function) -> Function:
        _pending.append((function, make, options))
        return function

    return register


def note_interpreted(steps: int) -> None:
    """Count work that was done without compiling."""
    global _interpreted_steps
    _interpreted_steps += steps


def pays(n_points: int) -> bool:
    """Tell whether to compile for a problem of this size. The result is the same."""
    is_loaded = machine_code.cache_info().currsize > 0
    return is_loaded or n_points >= LARGE or _interpreted_steps > _PATIENCE


@cache
def machine_code(function: Any) -> Callable[..., Any]:
    """Return the compiled form of a kernel."""
    import numba
    from numba.extending import overload

    with _lock:
        while _pending:
            known, make, options = _pending[-1]
            options = _OPTIONS | _INNER | options
            overload(known, jit_options=options, strict=False)(_giving(make()))
            _pending.pop()
    # Numba's cache watches the entry's own file, but not those of the kernels it calls.
    entry = FunctionType(function.__code__, function.__globals__)
    entry.__qualname__ += f"_{_digest(Path(inspect.getfile(function)).parent)}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(entry)
    except RuntimeError:
        # There is no folder that the cache could be written to.
        return numba.njit(nogil=True, **_OPTIONS)(entry)


def _giving(body: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *types: body


def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:8]
