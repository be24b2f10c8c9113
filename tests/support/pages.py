"""The docs' pages, and running their examples as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support.programs import PROGRAMS, program
from tests.support.server import ROOT, environment

TUTORIAL = ROOT / "docs/tutorial.md"
_BLOCK = r"^```(\w+)\n(.*?)^```$"
# A refusal is a failure, also where the page leaves out curl's flag for the sake of brevity.
_STRICT = 'set -euo pipefail\ncurl() { command curl --fail -sS "$@"; }\n'


def blocks(page, *languages):
    """Each fenced block in one of these languages, as (language, code)."""
    return [(kind, text) for kind, text in parts(page) if kind in languages]


def parts(page):
    """A page's fenced blocks as (language, code), and its pictures as ("image", path), in order."""
    pattern = _BLOCK + r"|^!\[[^\]]*\]\(([^)]+)\)"
    found = re.findall(pattern, page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, code) if language else ("image", path) for language, code, path in found]


def run_example(language, code, server, folder):
    """Run `sh` or `python` code in `folder`, against `server`. Returns its standard output."""
    code = code.replace("localhost:8000", f"127.0.0.1:{server.port}")
    runner = sys.executable
    if language == "sh":
        for name in PROGRAMS.keys() & re.findall(r"(?:^|[|(;&]) *([\w-]+) ", code, re.MULTILINE):
            program(name)
        runner, code = program("bash"), _STRICT + code
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = environment(MOTES_URL=server.url, PATH=path, MPLBACKEND="agg", PYTHONUTF8="1")
    done = subprocess.run(
        [runner, "-c", code], cwd=folder, env=variables, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-3000:]
    return done.stdout
