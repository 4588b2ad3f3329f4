"""What the benchmarks share: timing in CPU seconds, and one table of ratios."""

import os
import statistics
import time
from dataclasses import dataclass

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def cpu_seconds(work, repeats=5, calls=1):
    """Return the median CPU time of one call of `work`, and its last result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        for _ in range(calls):
            result = work()
        times.append((time.process_time() - start) / calls)
    return statistics.median(times), result


@dataclass(frozen=True)
class Row:
    """One job done by optctl and by a peer, in seconds."""

    job: str
    ours: float
    peer: str
    theirs: float


def duration(seconds):
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us"


def print_rows(rows):
    """Print a Markdown table, a row as soon as it is measured."""
    print("| job | optctl | peer | peer's time | ratio |\n|---|---|---|---|---|")
    for row in rows:
        ratio = row.theirs / row.ours
        shown = f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"
        cells = (row.job, duration(row.ours), row.peer, duration(row.theirs), shown)
        print(f"| {' | '.join(cells)} |", flush=True)
