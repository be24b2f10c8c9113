"""How kernels are compiled, and kept on disk between starts.

Numba checks only the file that a cached function is written in, so after an upgrade it would
run stale copies of the functions that it calls. Our cache is keyed by all the kernels' text.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import caching
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    digest.update(f"{numba.__version__} {sys.version_info[:2]} {processor}".encode())
    return digest.hexdigest()[:16]


DIRECTORY = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("motes")) / _digest()


class Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
    def get_cache_path(self) -> str:
        return str(DIRECTORY)


def is_compiled() -> bool:
    """Whether the kernels can be loaded from disk, so that nothing needs compiling."""
    return any(DIRECTORY.glob("*.advance-*.nbc"))


def entry(function: Function) -> Function:
    """A kernel that Python calls. With nowhere to write, it is compiled at each start."""
    usual = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = usual


def kernel(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A kernel that is compiled into its callers, so that vectors stay in registers."""
    options = {"no_cpython_wrapper": True, "forceinline": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))
