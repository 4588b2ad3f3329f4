"""A process that does the slow work, so that it can be ended when a newer change comes."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from importlib import import_module
from typing import Any

from optctl._core.errors import OptctlError

_PATIENCE = 1.0  # seconds for which a job that was replaced may go on; a new process costs more
_FIRST_PATIENCE = 8.0  # the first job also loads the libraries and the machine code
_GLANCE = 0.05  # seconds between looks at whether a job is still wanted


class Replaced(Exception):
    """A job gave way to a newer one, or was canceled."""


class Worker:
    """Runs the functions of `_jobs` by name, one at a time. Its process starts when needed."""

    def __init__(self) -> None:
        self._turn = threading.Condition()
        self._latest, self._is_busy, self._is_canceled = 0, False, False
        self._process: Any = None
        self._pipe: Any = None

    def call(self, job: str, *arguments: Any, gives_way: bool = True, progress: Any = None) -> Any:
        """Return what a job returns. With `gives_way`, a newer call raises `Replaced` in this one.

        A job that is given `progress` gets a function as its last argument, which calls that.
        """
        with self._turn:
            ticket = self._latest = self._latest + 1
            self._turn.notify_all()

            def is_replaced() -> bool:
                return gives_way and ticket != self._latest

            self._turn.wait_for(lambda: not self._is_busy or is_replaced())
            if is_replaced():
                raise Replaced
            self._is_busy, self._is_canceled = True, False
        try:
            return self._exchange((job, arguments, progress is not None), is_replaced, progress)
        except (EOFError, OSError):
            self._end()
            raise OptctlError(
                "the process that computes has ended, perhaps for lack of memory; "
                "undo the change, or shorten the horizon or the profile"
            ) from None
        finally:
            with self._turn:
                self._is_busy = False
                self._turn.notify_all()

    def close(self) -> None:
        """End any job, and the process."""
        with self._turn:
            self._latest, self._is_canceled = self._latest + 1, True
            self._turn.notify_all()
            self._turn.wait_for(lambda: not self._is_busy)
            self._end()

    def _exchange(self, request: Any, is_replaced: Callable[[], bool], progress: Any) -> Any:
        patience = _PATIENCE
        if self._process is None or not self._process.is_alive():
            context, patience = multiprocessing.get_context("spawn"), _FIRST_PATIENCE
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
            self._process.start()
            theirs.close()
        self._pipe.send(request)
        due = time.monotonic() + patience
        while not (self._is_canceled or (is_replaced() and time.monotonic() > due)):
            if self._pipe.poll(_GLANCE):
                what, value = self._pipe.recv()
                if what == "error":
                    raise OptctlError(value)
                if what == "done":
                    return value
                progress(*value)
        self._end()
        raise Replaced

    def _end(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the server, which ends this
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sys.stderr.isatty = lambda: False  # type: ignore[method-assign]  # the page shows the progress
    gc.set_threshold(100_000)  # most objects are those of the libraries, and never garbage
    jobs = import_module(f"{__package__}._jobs")
    while True:
        try:
            job, arguments, reports = pipe.recv()
        except EOFError:
            return
        if reports:
            arguments += (lambda *state: pipe.send(("progress", state)),)
        try:
            pipe.send(("done", getattr(jobs, job)(*arguments)))
        except OptctlError as error:
            pipe.send(("error", str(error)))
        except Exception as error:
            traceback.print_exc()
            pipe.send(("error", f"optctl failed with {error!r:.300}; the terminal has the details"))


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(0)
