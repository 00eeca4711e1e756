"""What the cases share. Each script is started with a case's name, a server and a folder."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

SERVER, FOLDER, *MORE = sys.argv[2:]
SESSIONS = "FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'pg_arrow%'"


def sql(statements):
    command = [os.environ["PSQL"], SERVER, "-XAtq", "-v", "ON_ERROR_STOP=1", "-c", statements]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def wait_for(condition):
    deadline = time.monotonic() + 60
    while sql(condition) != "t":
        assert time.monotonic() < deadline, condition
        time.sleep(0.02)


@contextmanager
def raises(kind, *words):
    try:
        yield
    except kind as error:
        assert all(word in str(error) for word in words), error
    else:
        raise AssertionError(f"no {kind.__name__}")


def interrupt(condition, action, *arguments):
    """Another thread presses Ctrl-C, which it can only while the GIL is free."""

    def press():
        wait_for(condition)
        os.kill(os.getpid(), signal.SIGINT)

    # A test run in the background starts with it ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press).start()
    with raises(KeyboardInterrupt):
        action(*arguments)


def run(cases):
    cases[sys.argv[1]]()
