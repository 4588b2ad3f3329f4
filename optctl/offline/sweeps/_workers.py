"""Running cases on local processes or on a Dask cluster, through the death of a worker."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from itertools import islice
from typing import Any, TypeAlias

from optctl._core.errors import InputError, OptctlError

from ._cases import Case

Figures: TypeAlias = Mapping[str, float | str]
Run: TypeAlias = Callable[[Case], Figures]
Outcome: TypeAlias = tuple[int, dict[str, float | str], str]  # the index, the figures, any error

_DIED = "the process that ran it died"
_CONNECT_SECONDS = 10
_WATCH_SECONDS = 0.5


def attempt(run: Run, index: int, case: Case) -> Outcome:
    """Run one case. Whatever it raises, or a figure that is not finite, becomes its error."""
    try:
        figures = {str(k): v if isinstance(v, str) else float(v) for k, v in run(case).items()}
    except Exception as error:
        kind = "" if isinstance(error, OptctlError) else f"{type(error).__name__}: "
        return index, {}, f"{kind}{error}"
    for name, value in figures.items():
        if isinstance(value, float) and not math.isfinite(value):
            return index, {}, f"its figure {name!r} is {value}"
    return index, figures, ""


def outcomes(
    run: Run, cases: Iterable[tuple[int, Case]], jobs: int | None, scheduler: str | None
) -> Iterator[Outcome]:
    """Yield each case's outcome as it finishes. Only a few cases are under way at any time."""
    if scheduler is not None:
        return _on_cluster(run, iter(cases), scheduler)
    if jobs == 1:
        return (attempt(run, index, case) for index, case in cases)
    return _on_processes(run, iter(cases), jobs or -1)


def _end_with(parent: int) -> None:
    """Make this worker end when its parent does. A parent that is killed cannot tell it to."""
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_processes(run: Run, cases: Iterator[tuple[int, Case]], jobs: int) -> Iterator[Outcome]:
    import joblib

    under_way: dict[int, Case] = {}
    lock = threading.Lock()  # joblib draws the next case from a thread of its own

    def tasks(source: Iterable[tuple[int, Case]]) -> Iterator[Any]:
        for index, case in source:
            under_way[index] = case
            yield joblib.delayed(attempt)(run, index, case)

    def remaining() -> Iterator[tuple[int, Case]]:
        while True:
            with lock:
                item = next(cases, None)
            if item is None:
                return
            yield item

    def through_pool(source: Iterable[tuple[int, Case]]) -> Iterator[Outcome]:
        pool = joblib.Parallel(
            jobs,
            backend="loky",
            batch_size=1,
            return_as="generator_unordered",
            max_nbytes=None,  # or large arrays, such as a controller's, would arrive read-only
            initializer=_end_with,
            initargs=(os.getpid(),),
        )
        for outcome in pool(tasks(source)):
            del under_way[outcome[0]]
            yield outcome

    while True:
        try:
            yield from through_pool(remaining())
            return
        except BrokenExecutor:
            pass
        # One at a time, to tell a case that kills its worker from those that were merely beside it.
        for index, case in list(under_way.items()):
            try:
                yield from through_pool([(index, case)])
            except BrokenExecutor:
                del under_way[index]
                yield index, {}, _DIED


def _on_cluster(run: Run, cases: Iterator[tuple[int, Case]], address: str) -> Iterator[Outcome]:
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs Dask; install optctl with the extra [cluster]") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address!r} ({error}); start one with "
            "`dask scheduler`, or leave the scheduler out to use this machine"
        ) from None
    with client:
        indices = {}

        def submit(index: int, case: Case) -> Any:
            future = client.submit(attempt, run, index, case, pure=False)
            indices[future.key] = index
            return future

        window = 2 * max(1, sum(client.nthreads().values()))
        running = distributed.as_completed(
            [submit(*item) for item in islice(cases, window)], loop=client.loop
        )
        for future in running:
            index = indices.pop(future.key)
            try:
                yield future.result()
            except distributed.KilledWorker:
                yield index, {}, _DIED
            except Exception as error:
                raise InputError(
                    f"the cluster cannot run this sweep ({error}); check the scheduler, and that "
                    "its workers have this version of optctl, then repeat the sweep to resume it"
                ) from None
            for item in islice(cases, 1):
                running.add(submit(*item))
