"""Run the named benchmarks, or all of them, one after another, and write their tables."""

import importlib
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.support import tables


def hardware() -> str:
    details = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    processor = re.search(r"model name\s*: (.*)", details)
    row = [
        (processor[1] if processor else platform.machine()) + ", AVX-512" * ("avx512f" in details),
        os.cpu_count(),
        platform.system(),
        platform.python_version(),
        version("numba"),
    ]
    return tables.table(["Processor", "Cores", "System", "Python", "Numba"], [row])


def discover(root: Path = Path(__file__).parent) -> dict[str, str]:
    """Each benchmark's module by its name. A benchmark is a file that defines `measure`."""
    modules: dict[str, str] = {}
    for file in sorted(root.glob("*/[a-z]*.py"), key=lambda file: file.stem):
        if "\ndef measure(" in file.read_text():
            if file.stem in modules:
                raise ValueError(f"two benchmarks are named {file.stem}")
            modules[file.stem] = f"{root.name}.{file.parent.name}.{file.stem}"
    return modules


def main() -> None:
    every = discover()
    if unknown := set(sys.argv[1:]) - set(every):
        sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(every)}")
    tables.write("hardware", hardware())
    for name in sys.argv[1:] or every:
        found = importlib.import_module(every[name]).measure()
        print(f"{name}{'' if found else ': skipped, as it needs MOTES_TEST_DATA'}\n", flush=True)
        for place, text in found.items():
            tables.write(place, text)
            print(text, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
