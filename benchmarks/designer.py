"""From a slider's move in `optctl designer` to the redrawn plots, against `optctl compare --out`.

It drives Chromium, without a graphics card. The second table is the server's memory over an hour's
worth of moves, at one a second. `python benchmarks/designer.py servo.toml` times only that example.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from _timing import Row, print_rows

sys.path.append(str(Path(__file__).parents[1] / "docs"))
from designer_picture import ROOT, designer

LINEAR = ("position_loop", "servo", "distillation", "aircraft", "four_tanks")
AIMS = {f"{name}.toml": "150 ms" for name in LINEAR}
AIMS |= {"nonlinear/reactor.toml": "1 s", "fuel-cell": "1 s"}
MOVES, HOUR = 20, 3600
# Each move is to a place that the slider has not had. The clock stops after Bokeh has painted.
MOVE = """async (k) => {
    const slider = document.querySelector(".limit input[type=range]"), start = performance.now();
    slider.step = "any";
    slider.value = +slider.min + (slider.max - slider.min) * (0.45 + 0.1 * ((k * 0.618034) % 1));
    const shown = new Promise((go) => new MutationObserver((_, self) => go(self.disconnect()))
        .observe(document.body, { attributeFilter: ["data-shown"] }));
    slider.dispatchEvent(new Event("input"));
    await shown;
    await new Promise(requestAnimationFrame);
    if (app.fault) throw new Error(app.fault.message);
    return (performance.now() - start) / 1000;
}"""


def named(target):
    return ROOT / "examples" / target if target.endswith(".toml") else target


def by_command(target):
    profile = ["--profile", "steps"] * (target == "fuel-cell")
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        command = [sys.executable, "-m", "optctl", "compare", named(target), *profile, "--out", out]
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start


def cpu_so_far():
    """Return the seconds of the server, its workers and the browser together."""
    return sum(sum(one.cpu_times()[:2]) for one in psutil.Process().children(recursive=True))


def rows(targets):
    for target in targets:
        with designer(named(target)) as (page, _):
            page.wait_for_function("() => app.memory")
            page.evaluate(MOVE, MOVES)
            before = cpu_so_far()
            seconds = statistics.median(page.evaluate(MOVE, k) for k in range(MOVES))
            job = f"{target}, with {1000 * (cpu_so_far() - before) / MOVES:.0f} ms of CPU"
        yield Row(job, seconds, "compare --out", by_command(target), f"<= {AIMS[target]}")


def print_memory():
    print("\n| moves | the server and its workers [MB] |\n|---|---|")
    with designer(named("servo.toml")) as (page, server):
        page.wait_for_function("() => app.memory")
        for k in range(1, HOUR + 1):
            page.evaluate(MOVE, k)
            if k % (HOUR // 6) == 0:
                used = sum(one.memory_info().rss for one in [server, *server.children()])
                print(f"| {k} | {used / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    print_rows(rows(sys.argv[1:] or AIMS))
    if not sys.argv[1:]:
        print_memory()
