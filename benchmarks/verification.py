"""`optctl verify`: its search against random runs on rare faults, its speed and its memory.

python benchmarks/verification.py [search] [speed] [campaigns]

The campaigns take about an hour on two cores, so they run only when they are named.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from sweeps import SWEEP, run

from optctl.offline.verification import Campaign, open_runner
from optctl.studies import find_target, verify
from optctl.studies._verify import _Checks

EXAMPLES = Path(__file__).parents[1] / "examples" / "nonlinear"
REACTOR = EXAMPLES / "reactor.toml"
CAMPAIGNS = [  # the target, the kind, and the number of random runs
    *((EXAMPLES / f"{n}.toml", None, 3000) for n in ("reactor", "battery", "magnet", "compressor")),
    ("fuel-cell", "robust", 10_000),
    ("hybrid", "dmc", 4000),
    ("fuel-processor", "lqg-governor", 1000),
]
RANDOM_RUNS, SEARCHES = 5000, 3
PLANTED = {
    "a pocket among three parameters": """
        [system]
        dt = 1.0
        inputs = ["r"]
        derivatives = { y = "(k * r - y) / 2" }
        definitions.k = "1 + 0.2 / (1 + 20 * ((a - 0.3)^2 + (b - 0.7)^2 + (c - 0.2)^2))"
        outputs = ["y"]
        parameters = { a = 0.5, b = 0.5, c = 0.5 }
        operating_point = { r = 0.0 }
        [governor]
        limits = [{ text = "y <= 1.192", margin = 0.1 }]
        [demands]
        r = [0, 1]
        [uncertainty]
        parameters = { a = [0, 1], b = [0, 1], c = [0, 1] }
    """,
    "steps in time with a resonance": """
        [system]
        dt = 0.25
        continuous = true
        A = [[0.0, 1.0], [-1.0, -0.1]]
        B = [[0.0], [1.0]]
        C = [[1.0, 0.0]]
        inputs = ["load"]
        outputs = ["y"]
        [governor]
        limits = ["y <= 7"]
        [demands]
        load = [-1, 1]
        dwell = [1, 8]
        duration = 50
    """,
    "a load that steps just after the reference": """
        [system]
        dt = 0.5
        gain = [[1.0, 1.0]]
        time_constant = [[10.0, 3.0]]
        delay = [[2.0, 0.0]]
        inputs = ["u", "load"]
        outputs = ["y"]
        disturbances = ["load"]
        [controller]
        kind = "pid"
        gain = 2.5
        integral_time = 7
        [governor]
        limits = [{ text = "y <= 2.1", margin = 0.7 }]
        [demands]
        y = [-1, 1]
        load = [-0.3, 0.3]
        dwell = [2, 30]
        duration = 100
        [uncertainty]
        gain = "15%"
        dead_time = { u = "25%" }
    """,
}


def runs_until_broken(checks, seed):
    """Return how many runs a verification with 100 random ones takes to break the limit."""
    margins = []

    def counted(case, _):
        figures = checks(case)
        margins.append(figures[name])
        if margins[-1] < 0:
            raise KeyboardInterrupt
        return figures

    (name,) = (limit.name for limit in checks._limits)
    try:
        with open_runner(counted, jobs=1) as runner:
            Campaign(runner, checks.space, {name: 0.0}, seed).attack(100, {}, searched=1000)
    except KeyboardInterrupt:
        return len(margins)
    return float("inf")


def searches():
    print("| fault | random runs that meet it | runs to find it, each try | random over median |")
    print("|---|---|---|---|")
    for title, text in PLANTED.items():
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "planted.toml")).write_text(text)
            checks = _Checks(find_target(path), "none" if "resonance" in title else "scalar")
        name = checks._limits[0].name
        met = sum(checks(checks.space.random(seed))[name] < 0 for seed in range(RANDOM_RUNS))
        tries = [runs_until_broken(checks, 10**6 * (i + 1)) for i in range(SEARCHES)]
        ratio = (
            f"{'' if met else 'over '}{RANDOM_RUNS / max(met, 1) / statistics.median(tries):.0f}"
        )
        print(f"| {title} | {met} of {RANDOM_RUNS:,} | {tries} | {ratio} |", flush=True)


def speeds():
    print("\n| job | wall time | largest process |\n|---|---|---|")
    reactor = ["-m", "optctl", "verify", REACTOR, "--runs"]
    air_path = [*SWEEP[:-1], "us06", "--duration", 120, "--samples", 10_000]
    for job, command in (
        ("reactor, 100 random runs", [*reactor, 100]),
        ("reactor, 1,000 random runs", [*reactor, 1000]),
        ("air path, 10,000 runs of 120 s", air_path),
    ):
        seconds, megabytes = run("--jobs", 2, command=command)
        print(f"| {job} | {seconds:.0f} s | {megabytes:.0f} MB |", flush=True)


def campaigns():
    for target, kind, runs in CAMPAIGNS:
        print(f"\n{verify(target, kind, runs=runs, calibrate=True)}", flush=True)


if __name__ == "__main__":
    parts = {"search": searches, "speed": speeds, "campaigns": campaigns}
    for name in sys.argv[1:] or ["search", "speed"]:
        parts[name]()
