"""All that the page shows. It is kept here, so that a reload loses nothing."""

import re
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from optctl._core.errors import InputError, OptctlError
from optctl.design import keys_of

from ._draft import Draft
from ._editing import edited, typed_value
from ._files import Source, examples, open_source
from ._form import SECTIONS, form_of
from ._slice import SetAndRun
from ._worker import Replaced, Worker

_HISTORY = 200
_LIMIT_AT_FAULT = re.compile(r"(governor|mpc)\.limits\[(\d+)\](?:: |\.)")
_WORST = "worst"


class Session:
    """One design, its history and its latest runs. The page calls the methods in `CALLS`.

    Args:
        target: A design file or a bundled target; None to let the user choose.
        run_fmu: Whether the code of an FMU that this file names may run.
    """

    CALLS = (
        *("state", "open", "log_columns", "identify", "change", "undo", "run", "slice", "memory"),
        *("pin", "upload", "save", "revert", "download", "verify", "verdict", "load_worst"),
    )

    _draft: Draft
    _done: deque[tuple[Draft, str]]
    _undone: deque[tuple[Draft, str]]
    _result: dict[str, Any] | None
    _pinned: dict[str, Any] | None
    _verdict: dict[str, Any] | None
    _sliced: SetAndRun | None
    _error: dict[str, str]
    _view: dict[str, Any]
    _verified: Any

    def __init__(self, target: str | None = None, run_fmu: bool = False) -> None:
        self._lock = threading.RLock()
        self._live, self._aside, self._verifier = Worker(), Worker(), Worker()
        self._may_choose, self._revision = target is None, 0
        self._source: Source | None = None
        if target is not None:
            source, draft = open_source(target)
            self._start(source, replace(draft, run_fmu=run_fmu))

    def close(self) -> None:
        """End the workers."""
        for worker in (self._live, self._aside, self._verifier):
            worker.close()

    def state(self) -> dict[str, Any]:
        """Return everything, for a page that has just loaded."""
        with self._lock:
            offer = {"examples": examples() if self._may_choose else None}
            if self._source is None:
                return offer
            kept = {"result": self._result, "pinned": self._pinned, "verdict": self._verdict}
            return offer | kept | self._fields()

    def open(self, name: str) -> dict[str, Any]:
        """Start from one of the examples."""
        if not (self._may_choose and name in examples()):
            raise InputError(f"there is no example {name!r:.60} on offer; choose one on the page")
        return self._start(*open_source(name, is_example=True))

    def log_columns(self, name: str, content: bytes) -> list[str]:
        """Return the columns of an uploaded log."""
        return self._aside.call("log_columns", name, content, gives_way=False)

    def identify(self, name: str, content: bytes, inputs: Any, outputs: Any) -> dict[str, Any]:
        """Start from the model of an uploaded log."""
        if not self._may_choose:
            raise InputError("a design is open; to start from a log, run optctl designer alone")
        text, fit = self._aside.call("identified", name, content, inputs, outputs, gives_way=False)
        return self._start(Source(), Draft(Path("identified.toml"), text)) | {"message": fit}

    def change(
        self, field: str, edits: Sequence[Mapping[str, Any]] = (), gesture: Any = None, **view: Any
    ) -> dict[str, Any]:
        """Apply edits, each a `path` with a `value` or `typed` text, and set `kinds` or `profile`.

        The changes of one `gesture`, such as the drag of a slider, are undone together.
        """
        with self._lock:
            draft, pairs = self._draft, []
            for edit in edits:
                value = typed_value(edit["typed"]) if "typed" in edit else edit["value"]
                pairs += [(path := edit["path"], value)]
                if path[0] in SECTIONS and path[1:] == ["kind"]:
                    taken = {*keys_of(path[0], value), "kind", "limits"}
                    pairs += [([path[0], k], None) for k in draft.values[path[0]] if k not in taken]
                    view["kinds"] = ()
            text = edited(draft.text, draft.path, pairs) if pairs else draft.text
            kinds, profile = view.get("kinds", draft.kinds), view.get("profile", draft.profile)
            changed = replace(draft, text=text, kinds=tuple(kinds), profile=profile)
            return self._step(changed, field, gesture)

    def undo(self, forward: bool = False) -> dict[str, Any]:
        """Go one step back in the history, or forward again."""
        with self._lock:
            source, goal = (self._undone, self._done) if forward else (self._done, self._undone)
            if source:
                goal.append((self._draft, self._field))
                self._show(*source.pop())
            return self._fields()

    def run(self) -> dict[str, Any]:
        """Compare the controllers. After an error, the last good result stays."""
        with self._lock:
            draft, revision, field = self._draft, self._revision, self._field
        try:
            result, sliced = self._live.call("run", draft)
        except Replaced:
            return {}
        except OptctlError as error:
            message = str(error).removeprefix(f"{draft.path}: ")
            if named := _LIMIT_AT_FAULT.match(message):
                field, message = f"{named[1]}.limits.{int(named[2]) - 1}", message[named.end() :]
            with self._lock:
                if self._error.get("message") != message:  # else an earlier change is the cause
                    self._error = {"field": field, "message": message}
                return {"revision": revision, "fault": self._error}
        with self._lock:
            if revision < self._first_revision:
                return {}
            self._result, self._sliced, self._error = result, sliced, {}
            return {"revision": revision, "result": result, "slice": self.slice()}

    def slice(self, **view: Any) -> dict[str, Any] | None:
        """Return the admissible set at a `time` over two `names`; by default the last given."""
        self._view |= view
        return self._sliced.at(**self._view) if self._sliced else None

    def memory(self) -> dict[str, Any]:
        """Return what each controller takes on a target processor."""
        return {"memory": self._aside.call("memory", self._draft)}

    def pin(self, is_on: bool) -> dict[str, Any]:
        """Keep the last good result to compare with, or let it go."""
        self._pinned = self._result if is_on else None
        return {"pinned": self._pinned}

    def upload(self, name: str, content: bytes) -> dict[str, Any]:
        """Write an uploaded profile into the design, and follow it."""
        steps = self._aside.call("uploaded_profile", self._draft, name, content, gives_way=False)
        taken, key = (self._result or {}).get("profiles", ()), Path(name).stem[:40] or "uploaded"
        while key.lower() in {"file", *map(str.lower, taken)}:
            key += "-2"
        return self.change("profile", [{"path": ["profiles", key], "value": steps}], profile=key)

    def save(self, name: str | None = None, overwrite: bool = False) -> dict[str, Any]:
        """Write the design file; or say that it has changed on disk, unless told to overwrite."""
        with self._lock:
            assert self._source
            if self._draft.is_bundled:
                raise InputError("a bundled target has no design file; download the report")
            if conflict := self._source.save(self._draft.text, name, overwrite):
                return {"conflict": conflict}
            self._show(self._draft, self._field)
            return self._fields()

    def revert(self) -> dict[str, Any]:
        """Take the file as it is on disk now, in a step that can be undone."""
        with self._lock:
            assert self._source
            return self._step(replace(self._draft, text=self._source.read()), "")

    def download(self, what: str) -> tuple[str, bytes]:
        """Return the name and content of the `c`, the `fmu`, the `report` or the `verdict`."""
        if what == "verdict":
            return f"{self._draft.path.stem}-verdict.html", self._verdict_report
        return self._aside.call("download", self._draft, what, gives_way=False)

    def verify(self, runs: int | None) -> dict[str, Any]:
        """Verify the design with so many random runs, or cancel that with None."""
        if runs is None:
            self._verifier.close()
            self._verdict = None
            return self.verdict()
        draft, self._verified = self._draft, self._essence()
        self._verdict = running = {"phase": "starting", "done": 0, "total": 0}

        def progress(phase: str, done: int, total: int) -> None:
            running.update(phase=phase, done=done, total=total)

        try:
            found, self._verdict_report = self._verifier.call(
                "verify", draft, runs, progress=progress
            )
        except Replaced:
            return {}
        except OptctlError as error:
            found = {"message": str(error)}
        if self._verdict is running:
            self._verdict = found
        return self.verdict()

    def verdict(self) -> dict[str, Any]:
        """Return the progress of `verify`, or what it found."""
        return {"verdict": self._verdict, "is_verdict_stale": self._verified != self._essence()}

    def load_worst(self) -> dict[str, Any]:
        """Follow the worst run's profile, on its plant and with its noise."""
        if not (verdict := self._verdict) or "replay" not in verdict:
            raise InputError("there is no worst case yet; run Verify first")
        edits, profile = [{"path": ["replay"], "value": verdict["replay"]}], verdict["profile"]
        if not isinstance(profile, str):
            edits, profile = [*edits, {"path": ["profiles", _WORST], "value": profile}], _WORST
        return self.change("profile", edits, profile=profile, kinds=[verdict["kind"]])

    def _start(self, source: Source, draft: Draft) -> dict[str, Any]:
        self._verifier.close()
        with self._lock:
            self._source = source
            self._show(draft, "")
            self._first_revision = self._revision
            self._done = deque(maxlen=_HISTORY)
            self._undone = deque(maxlen=_HISTORY)
            self._result = None
            self._pinned = None
            self._verdict = None
            self._sliced = None
            self._error = {}
            self._view = {"time": None, "names": ()}
            self._verified = None
            self._verdict_report = b""
            return self.state()

    def _step(self, draft: Draft, field: str, gesture: Any = None) -> dict[str, Any]:
        before, goes_on = (self._draft, self._field), gesture and gesture == self._gesture
        if draft != self._draft:
            self._show(draft, field, gesture)
            self._done.extend(() if goes_on else [before])
            self._undone.clear()
        return self._fields()

    def _show(self, draft: Draft, field: str, gesture: Any = None) -> None:
        assert self._source
        draft = replace(draft, path=self._source.path or draft.path)
        _ = draft.values  # which refuses a text that is too large
        self._draft = draft
        self._field, self._gesture, self._revision = field, gesture, self._revision + 1

    def _essence(self) -> Any:
        """Return what a verdict depends on: all but the run that the page replays."""
        values = self._draft.values
        rest = {key: v for key, v in values.items() if key not in ("replay", "profiles")}
        profiles = values.get("profiles")
        profiles = profiles if isinstance(profiles, dict) else {}
        return rest, {name: one for name, one in profiles.items() if name != _WORST}

    def _fields(self) -> dict[str, Any]:
        assert self._source
        draft = self._draft
        return {
            "is_verdict_stale": self._verified != self._essence(),
            "form": form_of(draft.values)
            | {
                "revision": self._revision,
                "name": draft.path.name,
                "text": draft.text,
                "kinds": draft.kinds,
                "profile": draft.profile,
                "is_bundled": draft.is_bundled,
                "has_file": self._source.path is not None,
                "is_saved": draft.text == self._source.text,
                "can_undo": bool(self._done),
                "can_redo": bool(self._undone),
            },
        }
