"""Machine code from plain Python functions, made by Numba once it is worth the wait.

Numba is not imported before then. It keeps what it compiles on disk, so only the first
large problem after installation waits for the compiler. Where Numba does not work, the
interpreter does the same work, with the same result.
"""

import hashlib
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

from mtdesign._messages import warn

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
_has_failed = False
_has_warned_of_cache = False


class _CompilerError(Exception):
    """Numba cannot be imported, is switched off, or cannot compile a kernel."""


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


def is_needed(n_points: int) -> bool:
    """Tell whether a problem is large enough for compiled code, and can have it."""
    return n_points >= LARGE and not _has_failed


def pays(n_points: int) -> bool:
    """Tell whether to compile for a problem of this size. The result is the same."""
    is_loaded = machine_code.cache_info().currsize > 0
    is_worth_it = is_loaded or n_points >= LARGE or _interpreted_steps > _PATIENCE
    return is_worth_it and not _has_failed


def or_interpreted(solve: Function) -> Function:
    """Let a function start again in the interpreter if the compiler fails it."""

    @wraps(solve)
    def guarded(*arguments: Any, **options: Any) -> Any:
        global _has_failed
        try:
            return solve(*arguments, **options)
        except _CompilerError as error:
            _has_failed, reason = True, str(error)
        warn(
            f"Matching cannot use Numba ({reason}), so it runs in plain Python. The "
            "blocks are the same, but tens of thousands of units take minutes, and "
            "the time grows with their square. For full speed, unset "
            "NUMBA_DISABLE_JIT, or install a Numba that supports your NumPy."
        )
        return solve(*arguments, **options)

    return cast(Function, guarded)


@cache
def machine_code(function: Any) -> Callable[..., Any]:
    """Return the compiled form of a kernel, for use under `or_interpreted`."""
    try:
        return _MachineCode(function)
    except Exception as error:
        raise _CompilerError(_reason(error)) from error


class _MachineCode:
    """A kernel that is compiled at its first call, with the disk's cache if that works.

    Kernels raise nothing, so a call that fails has not begun, and can be repeated.
    Numba passes on whatever its files, LLVM or an import raise, so all is caught.
    """

    def __init__(self, function: Any) -> None:
        import numba
        from numba.extending import overload

        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        with _lock:
            while _pending:
                known, make, options = _pending[-1]
                options = _OPTIONS | _INNER | options
                overload(known, jit_options=options, strict=False)(_giving(make()))
                _pending.pop()
        # The cache watches the entry's own file, but not those of the kernels it calls.
        entry = FunctionType(function.__code__, function.__globals__)
        entry.__qualname__ += f"_{_digest(Path(inspect.getfile(function)).parent)}"
        self._code = self._uncached = numba.njit(nogil=True, **_OPTIONS)(entry)
        self._trouble: str | None = None
        self._name, self._n_sealed = entry.__qualname__, 0
        try:
            cached = numba.njit(cache=True, nogil=True, **_OPTIONS)(entry)
            self._folder = Path(cached.stats.cache_path)
            self._discard_damaged()
            self._code = cached
        except (RuntimeError, OSError):
            self._trouble = "its folder cannot be read or written"

    def __call__(self, *arguments: Any) -> Any:
        try:
            result = self._code(*arguments)
        except Exception as error:
            result = self._recover(arguments)
            self._trouble = _reason(error)
        if self._code is not self._uncached:
            self._seal()
        if self._trouble is not None:
            _warn_of_cache(self._trouble)
        return result

    def _checksums(self) -> Iterator[tuple[Path, Path, bytes]]:
        """Yield each file of machine code, the file for its checksum, and that sum."""
        for path in self._folder.glob(f"*.{self._name}-*.nbc"):
            digest = hashlib.sha256(path.read_bytes()).digest()
            yield path, path.with_suffix(".sha256"), digest

    def _discard_damaged(self) -> None:
        """Numba runs what it finds unchecked, and damaged code would crash Python."""
        for path, seal, digest in self._checksums():
            if seal.exists() and seal.read_bytes() != digest:
                path.unlink(missing_ok=True)
                self._trouble = "a file was damaged"

    def _seal(self) -> None:
        if self._n_sealed < len(self._code.signatures):
            self._n_sealed = len(self._code.signatures)
            with suppress(OSError):
                for _, seal, digest in self._checksums():
                    if not seal.exists() or seal.read_bytes() != digest:
                        seal.write_bytes(digest)

    def _recover(self, arguments: tuple[Any, ...]) -> Any:
        with suppress(Exception):
            # Code that only could not be saved is ready. Otherwise this empties the
            # cache, so that a damaged one is replaced for later runs too.
            if not self._code.signatures:
                self._code.recompile()
            return self._code(*arguments)
        if not self._code.signatures:
            self._code = self._uncached
        try:
            return self._code(*arguments)
        except Exception as error:
            raise _CompilerError(_reason(error)) from error


def _warn_of_cache(trouble: str) -> None:
    global _has_warned_of_cache
    if not _has_warned_of_cache:
        _has_warned_of_cache = True
        warn(
            f"Numba could not use its cache on disk ({trouble}), so the matching code "
            "is compiled afresh, which takes about 15 seconds. The blocks are the "
            "same. If this recurs, set NUMBA_CACHE_DIR to an empty folder that you "
            "can write to."
        )


def _reason(error: Exception) -> str:
    lines = str(error).strip().splitlines()
    return lines[0].rstrip(".") if lines else type(error).__name__


def _giving(body: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *types: body


def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:8]
