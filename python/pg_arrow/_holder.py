"""Keeps a server's snapshot for Spark, whose planning processes are too short-lived for that."""

import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

from . import _native
from ._errors import Error
from ._requests import ReadRequest
from ._waiting import Meter, finish


def plan_and_hold(request: ReadRequest, connections: int | None, idle_seconds: int) -> list[str]:
    """Gives the assignments. Their snapshot ends after so long without a reader, or with Spark's driver."""
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    with subprocess.Popen(
        [sys.executable, "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths)},
        start_new_session=True,
    ) as holder:
        answer, _ = holder.communicate(pickle.dumps((request, connections, idle_seconds, _find_driver())))
    if not answer:
        raise Error("the process that was to hold the snapshot has died\n  Spark's log says why.")
    assignments: list[str] | Error = pickle.loads(answer)
    if isinstance(assignments, Error):
        raise assignments
    return assignments


def _find_driver() -> int | None:
    """The nearest Java process above this one."""
    pid = os.getppid()
    while pid > 1:
        try:
            name, _, rest = Path(f"/proc/{pid}/stat").read_text().partition("(")[2].rpartition(")")
        except OSError:
            return None
        if name == "java":
            return pid
        pid = int(rest.split()[1])
    return None


def _main() -> None:
    request, connections, idle_seconds, driver = pickle.load(sys.stdin.buffer)
    # The starter waits for this process, and goes on while its child holds.
    if os.fork():
        return
    try:
        plan = finish(partial(_native.plan, request, connections, idle_seconds))
    except Error as error:
        pickle.dump(error, sys.stdout.buffer)
        return
    pickle.dump(plan.assignments, sys.stdout.buffer)
    sys.stdout.flush()
    for output in (sys.stdout, sys.stderr):
        os.dup2(os.open(os.devnull, os.O_WRONLY), output.fileno())

    def end_with_driver() -> None:
        if driver is not None and not Path(f"/proc/{driver}/exe").exists():
            sys.exit()

    Meter(False).wait(plan.hold(), meanwhile=end_with_driver)


if __name__ == "__main__":
    _main()
