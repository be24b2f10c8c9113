"""How kernels are compiled, and kept on disk between starts.

Numba checks only the file that a cached function is written in, so after an upgrade it would
run stale copies of the functions that it calls. Our cache is keyed by all the kernels' text.
"""

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import caching
from numba.core.runtime import rtsys
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy"}
_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}


_KERNELS = Path(__file__).parent
#: No kernel outside these folders calls theirs, so a change there leaves the rest in the cache.
_APART = _KERNELS / "matrices", _KERNELS / "grid"


def _digest(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in sorted(paths):
        digest.update(path.read_bytes())
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    digest.update(f"{numba.__version__} {sys.version_info[:2]} {processor}".encode())
    return digest.hexdigest()[:16]


DIRECTORY = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("motes")) / _digest(
    path for path in _KERNELS.rglob("*.py") if path.parent not in _APART
)
_DIRECTORIES = {folder: DIRECTORY / _digest(folder.glob("*.py")) for folder in _APART}
_choosing_locator = threading.RLock()


class Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
    def get_cache_path(self) -> str:
        return str(_DIRECTORIES.get(Path(self._py_file).parent, DIRECTORY))


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba would first import all that it can compile, which is a fifth of a short command.

        Of that, loaded code needs only the memory manager. Compiling still imports the rest.
        """
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def is_compiled(name: str = "advance") -> bool:
    """Whether this entry can be loaded from disk. The default is the last that a filter needs."""
    folders = DIRECTORY, *_DIRECTORIES.values()
    return any(any(folder.glob(f"*.{name}-*.nbc")) for folder in folders)


def _cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """With nowhere to write, the function is compiled at each start."""
    with _choosing_locator:
        usual = numba.config.CACHE_LOCATOR_CLASSES
        numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"
        try:
            compiled = decorator(cache=True)(function)
            if hasattr(_Cache, "_load_overload"):  # else Numba has changed, and its own way works
                compiled._cache = _Cache(function)
            return compiled
        except RuntimeError:
            return decorator()(function)
        finally:
            numba.config.CACHE_LOCATOR_CLASSES = usual


def entry(function: Function) -> Function:
    """A kernel that Python calls. It is compiled, or loaded, at the first call."""
    return cast(Function, _cached(partial(numba.njit, **_OPTIONS), function))


def entry_with_gil(function: Function) -> Function:
    """An `entry` that keeps the GIL, and so must return within microseconds."""
    return cast(Function, _cached(partial(numba.njit, **_OPTIONS | {"nogil": False}), function))


@cache
def entry_address(function: Callable[..., int], arity: int) -> int:
    """Compile or load an entry that takes and gives integers, and give its address.

    A kernel that calls another by name has all of it optimised and compiled again, and so does each
    of its own callers. One that calls a large kernel by its address compiles many times as fast.
    """
    signature = (numba.int64,) * arity
    function.compile(signature)  # type: ignore[attr-defined]
    compiled = function.overloads[signature]  # type: ignore[attr-defined]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))


@cache
def without_dispatch(function: Callable[..., int], arity: int) -> Callable[..., int]:
    """An entry that takes integers, without the search for its signature at each call."""
    # Types, not their names: the cache would keep a string apart from what a call asks for.
    return cast(Callable[..., int], function.compile((numba.int64,) * arity))  # type: ignore[attr-defined]


@cache
def _routine(function: Callable[[int, int], None]) -> Any:
    return _cached(partial(numba.cfunc, "void(int64, int64)", error_model="numpy"), function)


def routine_address(function: Callable[[int, int], None]) -> int:
    """Compile or load `function(frame, call)`, for programs to call: see `opcodes.Call`."""
    with _choosing_locator:
        return int(_routine(function).address)


def kernel(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return cast(Function, numba.njit(**_INNER)(function))


def spliced(function: Function) -> Function:
    """A large kernel with one caller, into which it is copied before either is compiled.

    On its own, it would have everything that it calls optimised and compiled once more.
    """
    return cast(Function, numba.njit(inline="always", **_INNER)(function))


def inline(function: Function) -> Function:
    """A kernel that is compiled into its callers, so that vectors stay in registers."""
    return cast(Function, numba.njit(forceinline=True, **_INNER)(function))
