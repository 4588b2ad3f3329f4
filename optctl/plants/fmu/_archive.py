"""An FMU's file: what it declares, and the separate process in which its code runs."""

import contextlib
import hashlib
import json
import math
import subprocess
import sys
import tempfile
import threading
import time
import weakref
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

from optctl._core.errors import FileError, InputError, SizeLimitError
from optctl._core.extras import c_compiler, import_fmpy

MAX_BYTES, MAX_DESCRIPTION_BYTES, MAX_FILES = 2_000_000_000, 100_000_000, 50_000  # unpacked
TIME_LIMIT = 60.0  # seconds for one call of an FMU, unless the design file gives others
_LOADING_SECONDS = 600.0  # for starting its process, and compiling any sources
_WATCH_SECONDS = 0.1
_REALS = ("Real", "Float32", "Float64")
_running = threading.local()


class FmuFailure(FileError):
    """An FMU's code has reported an error, has crashed, or has hung."""


@dataclass(frozen=True)
class Variable:
    """A real scalar of an FMU. Its `start` is None if it cannot be given one."""

    causality: str
    unit: str
    start: float | None


class Fmu:
    """Reads an FMU of FMI 2 or 3, and runs nothing of it unless `may_run`.

    Attributes:
        variables: Its real scalars by name.
        states: The names of the continuous states, in the FMU's order.
        digest: A hash of the file.
        time_limit: The seconds that its start, or one step, may take.
    """

    def __init__(self, path: Path, may_run: bool, time_limit: float | None) -> None:
        self.time_limit = time_limit or TIME_LIMIT
        self.path, self.may_run, fmpy = path.absolute(), may_run, import_fmpy()
        with self._opened(), path.open("rb") as file:
            self.digest = hashlib.file_digest(file, "sha256").digest()
        try:
            about = fmpy.read_model_description(str(path), validate=False)
            self.variables = {
                one.name: Variable(one.causality, _unit(one), one.start and float(one.start))
                for one in about.modelVariables
                if one.type in _REALS and not one.dimensions
            }
            self.states = [one.variable.derivative.name for one in about.derivatives]
        except Exception as error:  # FMPy raises plain exceptions, and passes on those of lxml
            raise self._damaged(f"its modelDescription.xml cannot be read ({error})") from None
        self.co_simulates, self.exchanges = bool(about.coSimulation), bool(about.modelExchange)
        if about.fmiVersion[:2] not in ("2.", "3.") or not (self.co_simulates or self.exchanges):
            raise FileError(
                f"{path.name} is of FMI {about.fmiVersion:.20}, or only for scheduled execution; "
                "export it as FMI 2 or 3, for co-simulation or model exchange"
            )
        kinds = filter(None, (about.coSimulation, about.modelExchange))
        if not all(str(kind.modelIdentifier).isidentifier() for kind in kinds):
            raise self._damaged("its model identifier is not a name")
        self._platforms = fmpy.supported_platforms(str(path))

    def check_runs(self) -> None:
        """Raise unless the FMU's code may run, and can on this platform."""
        if not self.may_run:
            raise InputError(
                f"{self.path.name} is an FMU, whose code would run with all your rights; if you "
                "trust it, add --run-fmu (in Python, run_fmu=True)"
            )
        if not {here := import_fmpy().platform, "c-code"} & set(self._platforms):
            raise FileError(
                f"{self.path.name} has neither a binary for {here} nor sources, but only "
                f"{', '.join(self._platforms) or 'a description'}; export it for this platform"
            )

    def process(self) -> "Process":
        """Return this thread's process for the FMU. One that has died is replaced."""
        self.check_runs()
        known = vars(_running).setdefault("processes", {})
        if self.digest not in known or known[self.digest].has_ended:
            folder = tempfile.TemporaryDirectory(prefix="optctl-", ignore_cleanup_errors=True)
            with self._opened() as archive:
                archive.extractall(folder.name)
            for old in list(known)[:-1]:  # a design file has at most two FMUs
                del known[old]
            builds = import_fmpy().platform not in self._platforms
            known[self.digest] = Process(self.path.name, folder, builds)
        return known[self.digest]

    @contextlib.contextmanager
    def _opened(self) -> Any:
        try:
            with zipfile.ZipFile(self.path) as archive:
                self._check(archive.infolist())
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise self._damaged(f"it cannot be unpacked ({error})") from None
        except OSError as error:
            raise FileError(f"cannot read {self.path}: {error.strerror}; check the path") from None

    def _check(self, entries: list[zipfile.ZipInfo]) -> None:
        sizes = {entry.filename: entry.file_size for entry in entries}
        if "modelDescription.xml" not in sizes:
            raise self._damaged("it has no modelDescription.xml")
        is_large = sum(entry.file_size for entry in entries) > MAX_BYTES or len(entries) > MAX_FILES
        if is_large or sizes["modelDescription.xml"] > MAX_DESCRIPTION_BYTES:
            raise SizeLimitError(
                f"unpacked, {self.path.name} passes the limit of {MAX_BYTES // 10**9} GB, "
                f"{MAX_FILES:,} files or {MAX_DESCRIPTION_BYTES // 10**6} MB of description; "
                "export it with fewer resources or variables"
            )
        for name in map(PureWindowsPath, sizes):
            if name.anchor or ".." in name.parts:
                raise self._damaged(f"its file {name.as_posix()!r:.80} lies outside its folder")

    def _damaged(self, cause: str) -> FileError:
        return FileError(f"{self.path.name} is not a whole FMU: {cause:.300}; export it again")


def _unit(variable: Any) -> str:
    unit = variable.unit or getattr(variable.declaredType, "unit", None)
    return "" if unit in (None, "1") else unit


class Process:
    """Runs `_worker.py` on an unpacked FMU, so that a crash or a hang ends only one run."""

    def __init__(self, name: str, folder: Any, builds: bool) -> None:
        worker, pipe = Path(__file__).with_name("_worker.py"), subprocess.PIPE
        command = [sys.executable, "-P", str(worker), folder.name]
        self._name = name
        self._child: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        self._end = weakref.finalize(self, _end, self._child, folder)
        self._watch = _Watch(self._child)
        self.call(_LOADING_SECONDS, "load", c_compiler() if builds else None)

    @property
    def has_ended(self) -> bool:
        """Whether it has died or was ended."""
        return self._child.poll() is not None

    def call(self, seconds: float, method: str, *arguments: Any) -> Any:
        """Return the result of one of the worker's methods. After a failure, the process ends."""
        try:
            self._watch.deadline = time.monotonic() + seconds
            with contextlib.suppress(OSError):
                print(json.dumps([seconds, method, *arguments]), file=self._child.stdin, flush=True)
            line = self._child.stdout.readline()
            code = 0 if line else self._child.wait()
            self._watch.deadline = math.inf
            if self._watch.has_expired:
                remedy = ", or raise time_limit if it is only slow" * (method != "load")
                raise FmuFailure(
                    f"{self._name} did not {method} within {seconds:g} s, and was ended; try it "
                    f"in the tool that made it{remedy}"
                )
            if not line:
                how = f"signal {-code}" if code < 0 else f"exit code {code}"
                raise FmuFailure(f"{self._name} crashed ({how}); try it in the tool that made it")
            result, error = json.loads(line)
            if error:
                raise FmuFailure(f"{self._name} {error}")
        except BaseException:  # also after Ctrl-C, when the next answer would be this call's
            self._end()
            raise
        return result


class _Watch:
    """Kills a process that is still at work at `deadline`."""

    def __init__(self, child: Any) -> None:
        self.deadline, self.has_expired = math.inf, False
        threading.Thread(target=self._watch, args=(child,), daemon=True).start()

    def _watch(self, child: Any) -> None:
        while child.poll() is None:
            if time.monotonic() > self.deadline:
                self.has_expired = True
                child.kill()
            time.sleep(_WATCH_SECONDS)


def _end(child: Any, folder: Any) -> None:
    child.kill()
    with contextlib.suppress(OSError):
        child.stdin.close()
    child.stdout.close()
    child.wait()
    folder.cleanup()
