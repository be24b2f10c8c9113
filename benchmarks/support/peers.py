"""Other libraries run in an environment of their own, since `particles` needs an older NumPy."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

#: The scripts that run there, and what they need.
OTHERS = Path(__file__).parents[1] / "others"


def peer_python() -> str:
    """The environment's interpreter: `MOTES_PEERS`, or `.venv-peers`, made on first use."""
    folder = Path(os.environ.get("MOTES_PEERS") or OTHERS.parent.parent / ".venv-peers")
    python = str(folder / "bin" / "python")
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        install = ["-m", "pip", "install", "--quiet", "-r", str(OTHERS / "requirements.txt")]
        subprocess.run([python, *install], check=True)
        (folder / "installed").touch()
    return python


@contextmanager
def serving(python: str, *args: str, **environment: str) -> Iterator[Any]:
    """A process that answers each line of JSON with one, so that contenders can take turns."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, *args], env=os.environ | environment, **pipes) as process:

        def ask(**request: Any) -> Any:
            assert process.stdin and process.stdout
            print(json.dumps(request), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask
