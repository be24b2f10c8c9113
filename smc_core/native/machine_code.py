"""Have LLVM compile a program's sections, on a thread of its own, so that no reading waits."""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock

from smc_core.kernels.vectors import LANES
from smc_core.native.chains import chains_of
from smc_core.native.object_files import object_file
from smc_core.native.sections import Section

#: The words of each section's instructions.
Sections = Sequence[Sequence[int]]

_THREAD = "motes-compiler"
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):
    # A child would inherit LLVM's locks, and not the thread that holds them.
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


def _features() -> str:
    """The interpreter's, so that both fuse a multiplication with an addition, or neither does."""
    chosen = numba.config.CPU_FEATURES
    return str(get_host_cpu_features() if chosen is None else chosen)


def _options() -> dict[str, Any]:
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    return {"cpu": processor, "features": _features(), "opt": 1, "jit": True}


def _machine() -> Any:
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(**_options())


#: One that has compiled something holds megabytes of tables.
_shared_machine = cache(_machine)


def _module(text: str) -> Any:
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = _shared_machine().triple, str(_shared_machine().target_data)
    module.verify()
    return module


def _compiled(text: str) -> bytes:
    def compile() -> bytes:
        with _module(text) as module:
            return bytes(_shared_machine().emit_object(module))

    target = binding.llvm_version_info, binding.get_process_triple(), _options()
    return object_file(f"{target}\n{text}", compile)


class MachineCode:
    """`address` is that of a table with a function for each section. They live as long as this."""

    def __init__(self, sections: Sections, width: int | None = None) -> None:
        # Two registers a value keep the processor busy, and leave room for the other values.
        width = width or (LANES if "+avx512f" in _features() else LANES // 2)
        written = [Section(each, n % 2 == 1, width) for n, each in enumerate(chains_of(sections))]
        names = [f"section{number}" for number in range(len(written))]
        declarations = sorted({line for each in written for line in each.declarations})
        text = "\n".join([*declarations, *map(Section.text, written, names)])
        with global_compiler_lock:
            made = binding.ObjectFileRef.from_data(_compiled(text))
            self._engine = binding.create_mcjit_compiler(_module(""), _machine())
            self._engine.add_object_file(made)
            self._engine.finalize_object()
            self._table = np.array([self._engine.get_function_address(n) for n in names], np.int64)
        self.address: int = self._table.ctypes.data


#: Models that differ only in their numbers have the same instructions.
_machine_code = lru_cache(128)(MachineCode)


def compile_later(sections: Sections, use: Callable[[MachineCode], None]) -> None:
    """Hand the code to `use` when it is ready, unless the process has begun to exit by then."""

    def work() -> None:
        with _compiling:
            if threading.main_thread().is_alive():
                use(_machine_code(tuple(map(tuple, sections))))

    with suppress(RuntimeError):  # With no thread to be had, the interpreter goes on.
        threading.Thread(target=work, name=_THREAD, daemon=False).start()


def wait_for_the_compiler() -> None:
    """Return once all that was asked for is in use. Only tests and benchmarks need to."""
    for thread in threading.enumerate():
        if thread.name == _THREAD:
            thread.join()
