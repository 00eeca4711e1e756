"""Waits for the native module, and meanwhile passes on its news and shows its progress."""

import atexit
import html
import logging
import sys
import time
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

from . import _native

T = TypeVar("T")

LOG = logging.getLogger("pg_arrow")
QUIET_SECONDS = 0.5
REDRAW_SECONDS = 0.2

atexit.register(_native.end_visits)


class Meter:
    """One job's progress: in a notebook, or if it is asked for, on standard error."""

    def __init__(self, progress: bool | None) -> None:
        self.watch = _native.Watch()
        self._in_notebook = _in_notebook()
        self._is_shown = self._in_notebook if progress is None else progress
        self._due = time.monotonic() + QUIET_SECONDS
        self._display: Any = None

    def wait(
        self, task: _native.Task[T], keep: bool = False, meanwhile: Callable[[], None] | None = None
    ) -> T:
        """Whatever ends the wait also ends the task, unless it is to be kept."""
        try:
            while True:
                try:
                    result = task.poll()
                finally:
                    self._tick()
                if result is not None:
                    return result[0]
                if meanwhile is not None:
                    meanwhile()
        finally:
            if not keep:
                task.cancel()

    def close(self) -> None:
        """Takes the progress away. Waiting shows it again."""
        if self._display is not None:
            self._draw("", None)
            self._display = None

    def _tick(self) -> None:
        for is_warning, message in _native.take_log_messages():
            LOG.log(logging.WARNING if is_warning else logging.INFO, "%s", message)
        if self._is_shown and time.monotonic() >= self._due and (phase := self.watch.phase()):
            self._due = time.monotonic() + REDRAW_SECONDS
            label, done, total, rows = phase
            share = done / total if total else None
            details = ([f"{rows:,} rows"] if rows else []) + ([] if share is None else [f"{share:.0%}"])
            self._draw(", ".join([label, *details]), share)

    def _draw(self, text: str, share: float | None) -> None:
        text = "".join(character if character.isprintable() else "?" for character in text)
        if not self._in_notebook:
            print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)
            self._display = True
            return
        from IPython.display import display

        bar = "<progress></progress>" if share is None else f'<progress value="{share:.3f}"></progress>'
        shown = {"text/plain": text, "text/html": text and f"{bar} {html.escape(text)}"}
        if self._display is None:
            self._display = display(shown, raw=True, display_id=True)
        else:
            self._display.update(shown, raw=True)


def finish(start: Callable[[_native.Watch], _native.Task[T]]) -> T:
    """Runs a job that shows no progress."""
    meter = Meter(False)
    return meter.wait(start(meter.watch))


def interrupt_caller() -> bool:
    """Raises KeyboardInterrupt at the next step of the code that has called a stream's consumer.

    A signal would wait until the consumer's own error has passed the handlers by. Only a trace function can
    take that error's place, and a debugger's is left alone.
    """
    caller = sys._getframe().f_back
    if caller is None or sys.gettrace() is not None:
        return False

    def interrupt(*_: object) -> NoReturn:
        # Which also ends the tracing.
        raise KeyboardInterrupt

    caller.f_trace = interrupt
    sys.settrace(lambda *_: None)
    return True


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
