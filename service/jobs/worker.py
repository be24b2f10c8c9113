"""A worker process: it reads a task from each line of its input, and answers in JSON lines.

It first sends its `{"pid"}`. An answer is any number of `{"progress"}`, and then `{"error"}`, or
`{"bytes", ...}` and that many bytes: a line with what a stream would adopt, and the result. The
worker exits when its input closes, as it does when the server dies in any way.
"""

import gc
import os
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any, BinaryIO

import orjson

_NICENESS = 10
_PROGRESS_SECONDS = 0.1


def main() -> None:
    # Ctrl-C and a service manager signal the whole group. The server decides what becomes of a job.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    _give_way()
    gc.set_threshold(50_000)  # imports and graphs make many objects and little garbage
    tasks: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=[tasks], daemon=True).start()
    with open(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # so that a stray print cannot get among the answers
        answers.write(orjson.dumps({"pid": os.getpid()}) + b"\n")
        answers.flush()
        while True:
            _answer(tasks.get(), answers)


def _give_way() -> None:
    """Lower this process's priority, and have it killed before the server if memory runs out."""
    if sys.platform == "win32":
        import psutil

        psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(_NICENESS)
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")


def _listen(tasks: SimpleQueue[bytes]) -> None:
    for line in sys.stdin.buffer:
        tasks.put(line)
    os._exit(0)


def _answer(line: bytes, answers: BinaryIO) -> None:
    from smc_core.errors import ConfigError, FilterError
    from smc_core.offline import fit

    due = 0.0

    def send(message: dict[str, Any], bulk: bytes = b"") -> None:
        try:
            answers.writelines([orjson.dumps(message), b"\n", bulk])
            answers.flush()
        except BrokenPipeError:
            os._exit(0)

    def progress(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _PROGRESS_SECONDS
            send({"progress": float(share)})

    try:
        task = orjson.loads(line)
        given = task["kind"], task["config"], task["observations"], progress
        options = task["options"] | {"first_seq": task["first_seq"], "resume": task.get("resume")}
        result = fit(*given, **options)
        adoption = None
        with suppress(ConfigError):
            adoption = result.adoption()
        plain = result.to_dict()
        bulk = b"\n".join([orjson.dumps(adoption), orjson.dumps(plain)])
        summary = {"warnings": plain["warnings"], "options": plain["options"]}
        send({"bytes": len(bulk), "adoptable": adoption is not None, **summary}, bulk)
    except FilterError as error:
        send({"error": {"code": error.code, "detail": str(error)}})
    except MemoryError:
        send({"error": {"code": "memory_limit", "detail": "it needs more memory than there is"}})
    except Exception:
        detail = "the analysis failed; the server's log has the cause"
        send({"error": {"code": "internal_error", "detail": detail}, "log": traceback.format_exc()})


if __name__ == "__main__":
    main()
