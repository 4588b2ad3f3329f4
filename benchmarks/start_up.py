"""`import optctl` and `optctl --help` as whole processes, against importing NumPy and SciPy.

All run from cached bytecode, as after `pip install`. Without it the peer is several times slower.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from _timing import Row, print_rows

JOBS = {
    "import numpy, scipy.linalg": ["-c", "import numpy, scipy.linalg"],
    "import optctl": ["-c", "import optctl"],
    "optctl --help": ["-m", "optctl", "--help"],
}


def wall_seconds(arguments, bytecode):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment)
    return time.perf_counter() - start


def rows():
    with tempfile.TemporaryDirectory() as bytecode:
        _warm_up, *rounds = (
            {name: wall_seconds(arguments, bytecode) for name, arguments in JOBS.items()}
            for _ in range(10)
        )
    (peer, theirs), *ours = ((name, statistics.median(r[name] for r in rounds)) for name in JOBS)
    for name, seconds in ours:
        yield Row(name, seconds, peer, theirs)


if __name__ == "__main__":
    print_rows(rows())
