"""The `motes` command under coverage's tracer, which starts only after the slow imports.

The lines that an import runs are still counted, since the tests import the same modules.
"""

import gc
import os
import sys
from importlib import import_module
from pathlib import Path

from coverage import Coverage


def main():
    gc.disable()
    command = import_module("service.cli")
    if sys.argv[1:2] == ["serve"]:
        import_module("service.api.server")
    gc.freeze()
    gc.enable()
    root = Path(os.environ["COVERAGE_ROOT"])
    tracer = Coverage(config_file=root / "pyproject.toml")
    tracer.start()
    try:
        command.main()
    finally:
        tracer.stop()
        tracer.save()


if __name__ == "__main__":
    main()
