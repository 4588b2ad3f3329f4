"""Runs on the workers of a sweep, with a journal so that none is done twice."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any, TypeAlias

from optctl._core.atomic import PathLike
from optctl._core.progress import progress as progress_bar
from optctl.offline.sweeps import Case, Figures, Journal, outcomes, sole_writer, with_margins

from ._tally import Tried

Progress: TypeAlias = Callable[[str, int, int], object]  # the phase, runs done, runs in it
Run: TypeAlias = Callable[[Case, Mapping[str, float]], Figures]


class Runner:
    """Calls `run(case, margins)`, or looks its figures up in the journal."""

    def __init__(
        self,
        run: Run,
        jobs: int | None,
        scheduler: str | None,
        journal: Journal | None,
        progress: Progress | None,
    ) -> None:
        self._run, self._workers = run, (jobs, scheduler)
        self._journal, self._progress = journal, progress
        records = journal.records() if journal else ()
        self._known = {record.get("key"): _figures(record) for record in records}
        self._recorded, self._number = len(self._known), 0
        self._phase, self._tick = "", lambda: None

    @contextmanager
    def phase(self, name: str, total: int) -> Iterator[None]:
        """Name the runs that are done inside, and report their progress toward about `total`."""
        done = 0
        with progress_bar(name, total) as show:

            def tick() -> None:
                nonlocal done
                show(done := done + 1)
                if self._progress:
                    self._progress(name, done, max(done, total))

            self._phase, self._tick = name, tick
            yield

    def tried(self, cases: Sequence[Case], margins: Mapping[str, float]) -> list[Tried]:
        """Return the runs of some cases, in their order."""
        keys = [_key(case, margins) if self._journal else "" for case in cases]
        found = {i: self._known[key] for i, key in enumerate(keys) if key in self._known}
        for _ in found:
            self._tick()
        if missing := [(i, case) for i, case in enumerate(cases) if i not in found]:
            run = partial(with_margins, self._run, margins)
            finishing: Any = outcomes(run, missing, *self._workers)
            with warnings.catch_warnings(), closing(finishing):
                warnings.filterwarnings("ignore", module="joblib")  # of runs that are canceled
                for i, figures, error in finishing:
                    record = {"figures": figures, "error": error}
                    self._keep({"key": keys[i], "margins": margins, **vars(cases[i]), **record})
                    found[i] = _figures(record)
                    self._tick()
        first, self._number = self._number, self._number + len(cases)
        return [Tried(first + i, self._phase, case, found[i]) for i, case in enumerate(cases)]

    def _keep(self, record: Mapping[str, Any]) -> None:
        if self._journal:
            self._journal.append({"index": self._recorded, "phase": self._phase, **record})
            self._recorded += 1


@contextmanager
def open_runner(
    run: Run,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    path: PathLike | None = None,
    progress: Progress | None = None,
) -> Iterator[Runner]:
    """Yield a runner. The file at `path` must be for this `run` alone."""
    with ExitStack() as stack:
        if path is not None:
            stack.enter_context(sole_writer(path))
        journal = None if path is None else Journal(path, {"label": "verification"})
        yield Runner(run, jobs, scheduler, journal, progress)


def _key(case: Case, margins: Mapping[str, float]) -> str:
    tightened = {name: margin for name, margin in margins.items() if margin}
    text = json.dumps([case.seed, case.values, tightened], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def _figures(record: Mapping[str, Any]) -> Figures:
    return {"failed": record["error"]} if record["error"] else record["figures"]
