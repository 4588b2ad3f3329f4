"""From a slider's move in `optctl designer` to the redrawn plots, against `optctl compare --out`.

It drives Chromium, without a graphics card. Then comes the memory of the server and its worker over
an hour's worth of moves, at one a second. Arguments such as `servo.toml` or `memory` choose parts.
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
TARGETS = [*(f"{name}.toml" for name in LINEAR), "nonlinear/reactor.toml", "fuel-cell"]
MOVES, HOUR = 8, 3600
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


def cpu_so_far(server):
    """Return the seconds of the server with its workers, and of the browser."""
    browser = [one for one in psutil.Process().children(recursive=True) if "chrom" in one.name()]
    return [
        sum(sum(one.cpu_times()[:2]) for one in group)
        for group in ([server, *server.children()], browser)
    ]


def rows(targets):
    for target in targets:
        with designer(named(target)) as (page, server):
            page.wait_for_function("() => app.memory")
            page.evaluate("() => { sizeC = () => {} }")  # it follows a pause, not a move
            for k in range(2):
                page.evaluate(MOVE, MOVES + k)
            before = cpu_so_far(server)
            seconds = statistics.median(page.evaluate(MOVE, k) for k in range(MOVES))
            used = [1000 * (b - a) / MOVES for a, b in zip(before, cpu_so_far(server), strict=True)]
            job = "{}; CPU of the server {:.0f} ms, of the browser {:.0f} ms".format(target, *used)
        yield Row(job, seconds, "compare --out", by_command(target))


def print_memory(target, text, moves):
    """Make the page's calls without a browser, with this process as the server."""
    from optctl.designer import Session

    session, server, used = Session(str(named(target))), psutil.Process(), []
    for k in range(1, moves + 1):
        value = text.format(1 + 0.1 * (k * 0.618034 % 1))
        session.change("", [{"path": ["governor", "limits", 0], "value": value}])
        assert "result" in session.run()
        if k % (moves // 6) == 0:
            used.append(sum(one.memory_info().rss for one in [server, *server.children()]) / 1e6)
    session.close()
    print(f"{target}, after each sixth of {moves} moves:", *(f"{mb:.0f}" for mb in used), "MB")


if __name__ == "__main__":
    chosen = sys.argv[1:] or [*TARGETS, "memory"]
    print_rows(rows(name for name in chosen if name != "memory"))
    if "memory" in chosen:
        print_memory("four_tanks.toml", "0.5 <= h3 <= 2.5 * {}", HOUR // 10)
        print_memory("position_loop.toml", "abs(position) <= {}", HOUR)
