"""The one way in which a test asks for a program: `program(name)`.

`python -m tests.support.programs` prints the Debian packages of those that are missing.
"""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

#: Each program, and the Debian package that has it. None: it comes with the `test` extra.
PROGRAMS = {
    "bash": "bash",
    "check-jsonschema": None,
    "chromium": "chromium",
    "curl": "curl",
    "influxd": "influxdb",
    "mosquitto": "mosquitto",
    "mosquitto_passwd": "mosquitto",
    "nats-server": None,
    "nginx": "nginx",
    "openssl": "openssl",
    "prometheus": "prometheus",
    "promtool": "prometheus",
}
#: What other systems call them.
ALIASES = {"chromium": ["chromium-browser"]}
#: How the reason for a skip begins. The program's name follows.
MISSING = "needs the program "


class Program(str):
    """A path that `program` gave."""


def folders():
    """Python's scripts, PATH, and the sbin beside each bin, which Debian keeps off users' PATH."""
    path = [Path(folder) for folder in os.get_exec_path()]
    beside = [folder.with_name("sbin") for folder in path if folder.name == "bin"]
    return [Path(sysconfig.get_path("scripts")), *path, *beside]


def find(name):
    path = os.pathsep.join(map(str, folders()))
    found = (shutil.which(each, path=path) for each in (name, *ALIASES.get(name, [])))
    return next(filter(None, found), None)


def program(name):
    """The program's path. The test is skipped if it is not installed."""
    if name not in PROGRAMS:
        raise LookupError(f"add {name!r} to PROGRAMS in tests/support/programs.py")
    if not (path := find(name)):
        pytest.skip(MISSING + name)
    return Program(path)


def was_asked_for(executable):
    """Whether a test may start this: Python, what `program` gave, or the `Path` of its own file."""
    own_file = isinstance(executable, Path) and executable.parent not in (Path(), *folders())
    return isinstance(executable, Program) or executable == sys.executable or own_file


def debian_packages(names):
    return sorted({PROGRAMS[name] for name in names} - {None})


def install_command(names):
    """One line of shell that installs these programs."""
    steps = []
    if packages := debian_packages(names):
        steps.append(f"sudo apt-get install {' '.join(packages)}")
    if any(PROGRAMS[name] is None for name in names):
        steps.append(f'{sys.executable} -m pip install -c constraints.txt -e ".[test]"')
    return " && ".join(steps)


if __name__ == "__main__":
    print(*debian_packages(name for name in PROGRAMS if not find(name)))
