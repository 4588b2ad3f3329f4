"""The main job and a sweep as whole commands, against an earlier commit of this repository.

    python benchmarks/whole_commands.py [COMMIT]

Each side runs from its own copy, with cached bytecode. A cold run has no machine code cached.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from _timing import Row, print_rows

ROOT = Path(__file__).parents[1]
MAIN = "compare fuel-cell --profile us06".split()
SWEEP = "sweep fuel-cell --governor robust --noise --delay 0.01 --profile steps --jobs 1".split()
RUNS = 60


def run(folder, *arguments):
    """Return the CPU seconds of a command, and its peak memory in MB."""
    command = [sys.executable, "-m", "optctl", *map(str, arguments)]
    process = subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    _, status, used = os.wait4(process.pid, 0)
    assert not status, process.stderr.read()
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1024


def copy_of(commit, folder):
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "optctl"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", "optctl"], cwd=folder, check=True)
    return folder


def sweep_seconds(folder):
    """Return the time that further runs add to a sweep."""
    sizes = enumerate((2, 2, 2 + RUNS))
    _, few, many = (run(folder, *SWEEP, "--samples", n, "--out", f"out{i}")[0] for i, n in sizes)
    return many - few


def rows(commit):
    with tempfile.TemporaryDirectory() as scratch:
        sides = [copy_of(one, Path(scratch, f"side{i}")) for i, one in enumerate(("HEAD", commit))]
        rounds = [[run(side, *MAIN) for side in sides] for _ in range(4)]
        warm = [
            list(map(statistics.median, zip(*side, strict=True)))
            for side in zip(*rounds[1:], strict=True)
        ]
        for name, (ours, theirs) in {"cold": rounds[0], "warm": warm}.items():
            job, peer = f"main job, {name} ({ours[1]:.0f} MB)", f"{commit} ({theirs[1]:.0f} MB)"
            yield Row(job, ours[0], peer, theirs[0])
        ours, theirs = map(sweep_seconds, sides)
        yield Row(f"{RUNS} runs of a sweep", ours, commit, theirs)


if __name__ == "__main__":
    print_rows(rows(sys.argv[1] if sys.argv[1:] else "4469fef"))
