"""A sweep on two processes against one, and its memory as the number of runs grows tenfold."""

import subprocess
import sys
import tempfile
import time

from _timing import Row, print_rows

SWEEP = "-m optctl sweep fuel-cell --governor robust --noise --delay 0.01 --profile steps".split()
_PEAK = (
    "import resource, subprocess, sys;"
    "code = subprocess.run(sys.argv[1:], capture_output=True).returncode;"
    "assert code in (0, 3), code;"  # 3 is a verdict
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
)


def run(*options, command=SWEEP):
    """Return the wall seconds of the whole command, and the peak MB of its largest process."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, *map(str, [*command, *options]), "--out", out]
        start = time.perf_counter()
        peak = subprocess.check_output([sys.executable, "-c", _PEAK, *command])
        return time.perf_counter() - start, float(peak)


def rows():
    one, two = (run("--samples", 3000, "--jobs", jobs)[0] for jobs in (1, 2))
    yield Row("sweep of 3,000 runs, two processes", two, "one process", one)
    (few, small), (many, large) = (run("--samples", n, "--duration", 3) for n in (300, 3000))
    yield Row(f"3,000 short runs ({large:.0f} MB)", many, f"300 ({small:.0f} MB)", few)


if __name__ == "__main__":
    print_rows(rows())
