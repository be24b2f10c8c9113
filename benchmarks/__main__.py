"""Run the named benchmarks, or all of them, one after another, and write their tables."""

import importlib
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks import tables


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


def main() -> None:
    files = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    every = [file.stem for file in files if "\ndef measure(" in file.read_text()]
    if unknown := set(sys.argv[1:]) - set(every):
        sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(every)}")
    tables.write("hardware", hardware())
    for name in sys.argv[1:] or every:
        found = importlib.import_module(f"benchmarks.{name}").measure()
        print(f"{name}{'' if found else ': skipped, as it needs MOTES_TEST_DATA'}\n", flush=True)
        for place, text in found.items():
            tables.write(place, text)
            print(text, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
