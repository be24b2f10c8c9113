"""Real data, which is not part of the project."""

import os
from pathlib import Path

import pytest


def real_file(name):
    if "MOTES_TEST_DATA" not in os.environ:
        pytest.skip(f"needs {name}: set MOTES_TEST_DATA to the folder that holds it")
    return Path(os.environ["MOTES_TEST_DATA"], name)
