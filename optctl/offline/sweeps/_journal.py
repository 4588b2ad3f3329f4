"""A sweep's file: a header, then one line of JSON for each run, appended as it finishes."""

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from optctl._core.atomic import PathLike, write_atomic
from optctl._core.errors import FileError, InputError

FORMAT, VERSION = "optctl sweep", 1
_LONGEST_LINE = 16 * 2**20


@contextmanager
def sole_writer(path: PathLike) -> Iterator[None]:
    """Keep other sweeps from a file, by a lock on an empty one beside it.

    SQLite takes the lock, since it knows how on every system. The lock ends with its process.
    """
    file = Path(path).resolve()
    with ExitStack() as stack:
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            lock = sqlite3.connect(file.parent / f".{file.name}.lock", timeout=0.1)
            stack.enter_context(closing(lock))
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except (OSError, sqlite3.Error) as error:
            # Any other cause is the journal's to report: a finished one needs no writing.
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise FileError(
                    f"another sweep is writing {path}; wait for it, or choose another path"
                ) from None
        yield


class Journal:
    """The runs of one sweep on disk. Opening it creates the file, or checks whose it is.

    A last line that a crash cut short is dropped, and its run is done again.
    """

    def __init__(self, path: PathLike, definition: Mapping[str, Any] | None = None) -> None:
        self.path = Path(path)
        try:
            wanted = json.loads(json.dumps(definition, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise InputError(f"JSON cannot hold the label ({error}); give plain values") from None
        if definition is not None and not self.path.exists():
            header = {"format": FORMAT, "version": VERSION, "definition": wanted}
            write_atomic(self.path, json.dumps(header) + "\n")
        _, header = next(self._lines(), (0, {}))
        self.definition = header.get("definition")
        if header.get("format") != FORMAT or not isinstance(self.definition, dict):
            raise FileError(f"{self.path} is not the file of a sweep; choose another path")
        if header.get("version") != VERSION:
            raise FileError(
                f"{self.path} has format version {header.get('version')!r:.20}, and this optctl "
                f"reads version {VERSION}; upgrade optctl"
            )
        if definition is not None and self.definition != wanted:
            changed = ", ".join(_differences(self.definition, wanted))
            raise FileError(
                f"{self.path} holds a sweep that differs in: {changed}; repeat that sweep "
                "to resume it, or choose another path"
            )

    def records(self) -> Iterator[dict[str, Any]]:
        """Yield the finished runs."""
        for number, record in islice(self._lines(), 1, None):
            figures = record.get("figures")
            if not (
                type(record.get("index")) is int
                and type(record.get("seed")) is int
                and isinstance(record.get("values"), dict)
                and isinstance(record.get("error"), str)
                and isinstance(figures, dict)
                and all(isinstance(v, int | float | str) for v in figures.values())
            ):
                raise FileError(
                    f"line {number} of {self.path} is damaged; delete it, and its run will be "
                    "done again"
                )
            yield record

    def append(self, record: Mapping[str, Any]) -> None:
        """Add a run, and return once it is on the disk."""
        try:
            with self.path.open("rb+") as file:
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    file.seek(0)
                    file.seek(file.truncate(file.read().rfind(b"\n") + 1))
                file.write(json.dumps(record, allow_nan=False).encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise FileError(
                f"cannot write {self.path}: {error.strerror}; mend that, and repeat the sweep to "
                "resume it"
            ) from None

    def _lines(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield each whole line's number and values, which are empty if it is damaged."""
        try:
            with self.path.open("rb") as file:
                for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), 1):
                    if not line.strip() or (len(line) < _LONGEST_LINE and line[-1:] != b"\n"):
                        continue
                    try:
                        value = json.loads(line, parse_constant=int)
                    except (ValueError, RecursionError):
                        value = None
                    yield number, value if isinstance(value, dict) else {}
        except OSError as error:
            raise FileError(f"cannot read {self.path}: {error.strerror}; check the path") from None


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """Yield the keys whose values differ; of a label, its own keys."""
    for key in {**old, **new}:
        if key == "label" and all(isinstance(one.get(key), dict) for one in (old, new)):
            yield from _differences(old[key], new[key])
        elif old.get(key) != new.get(key):
            yield key
