"""Draw the manual's pictures into docs/images: `python -m docs.pictures [NAME ...]`.

Most come from the examples of the page that shows them, so that the two cannot drift apart. The
designer's is a screenshot, which needs Playwright and Chromium.
"""

import contextlib
import ctypes
import functools
import io
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import matplotlib
import tomlkit
from PIL import Image

from docs import designer_picture
from docs.blocks import follow
from optctl import Controller, Ports, identify, new_figure, read_design, read_table, simulate
from optctl.linear import disk_margins
from optctl.offline import optimize_setpoints
from optctl.studies import compare

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.parent / "examples"
PICTURES: dict[str, Callable[[], Any]] = {}


def picture(draw: Callable[[], Any]) -> Callable[[], Any]:
    """Register a function that returns a figure. Its name, with hyphens, names the file."""
    PICTURES[draw.__name__.replace("_", "-")] = draw
    return draw


@functools.cache
def page(name: str, *commands: str) -> SimpleNamespace:
    """Return the variables of a page's examples, after running these of its commands."""
    return SimpleNamespace(**follow(DOCS / f"{name}.md", lambda line: line.startswith(commands)))


def side_by_side(count: int, height: float = 3.0) -> tuple[Any, list[Any]]:
    figure, panels = new_figure(1, count)
    figure.set_size_inches(9 if count > 1 else 6, height)
    return figure, panels


def runs(results: dict[str, Any], signals: list[str]) -> Any:
    """Return a figure with a panel for each signal, and a line for each run."""
    figure, panels = side_by_side(len(signals))
    for label, result in results.items():
        result.plot(signals, ax=panels, label=label)
    for panel in panels:
        panel.set_xlabel("time [s]")
    legend = panels[0].get_legend()
    labels = [text.get_text() for text in legend.get_texts()]
    figure.legend(legend.legend_handles, labels, ncols=6, loc="outside upper center", frameon=False)
    legend.remove()
    return figure


@picture
def us06() -> Any:
    results = compare("fuel-cell", "us06", kinds=["none", "load", "cascade"]).results
    figure = runs(dict(results), ["oer", "P_net"])
    figure.axes[0].set(xlim=(132, 148), ylim=(1.3, 2.5), ylabel="oxygen excess ratio")
    figure.axes[1].set(xlim=(132, 148))
    return figure


@picture
def nonlinear_reactor() -> Any:
    file = EXAMPLES / "nonlinear" / "reactor.toml"
    linear = compare(file, kinds=["scalar"], prediction="linear").results["scalar"]
    nonlinear = compare(file, kinds=["scalar"]).results["scalar"]
    return runs({"linear prediction": linear, "nonlinear prediction": nonlinear}, ["T", "Tc"])


SIGNALS, WORST = ["chamber", "element", "power"], "check/worst.toml"


def oven() -> SimpleNamespace:
    """Follow the whole tutorial, which leaves its files in the current folder."""
    return page("tutorial", "optctl", "cc")


@picture
def tutorial_log() -> Any:
    oven()
    log = read_table("oven.csv")
    figure, panels = side_by_side(2)
    for name, panel in (("power", panels[0]), ("element", panels[1]), ("chamber", panels[1])):
        panel.plot(log.column("time"), log.column(name), linewidth=1.2, label=name)
    panels[0].set(xlabel="time [s]", ylabel="power [kW]")
    panels[1].set(xlabel="time [s]", ylabel="temperature [degC]")
    panels[1].legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return figure


@picture
def tutorial_model() -> Any:
    oven()
    figure, panels = new_figure(2, sharex=True)
    figure.set_size_inches(9, 4)
    identify(read_table("oven.csv"), "power", ["element", "chamber"]).plot(ax=panels)
    return figure


@picture
def tutorial_compare() -> Any:
    oven()
    return runs(dict(compare("oven.toml").results), SIGNALS)


@picture
def tutorial_verify() -> Any:
    oven()
    return runs(dict(compare(WORST, kinds=["scalar"]).results), SIGNALS)


@picture
def tutorial_margin() -> Any:
    oven()
    worst, safe = (tomlkit.parse(Path(f).read_text()) for f in (WORST, "safe/design.toml"))
    worst["governor"] = safe["governor"]
    Path("check/mended.toml").write_text(tomlkit.dumps(worst))
    files = {"without a margin": WORST, "with the margin": "check/mended.toml"}
    results = {k: compare(file, kinds=["scalar"]).results["scalar"] for k, file in files.items()}
    return runs(results, SIGNALS)


class Firmware(Controller):
    """The tutorial's compiled C, as a controller."""

    def __init__(self, rest: list[float]) -> None:
        sensors = ("element", "chamber")
        ports = Ports(references=("chamber_ref",), measurements=sensors, outputs=("power",))
        self.rest, self.c = rest, ctypes.CDLL("./firmware.so")
        self.c.every_two_seconds.restype = ctypes.c_float
        super().__init__(ports, dt=2.0)

    def _reset(self, initial: Any) -> None:
        self.c.start(*map(ctypes.c_float, self.rest))

    def _step(self, reference: Any, measurement: Any, disturbance: Any) -> Any:
        return [self.c.every_two_seconds(*map(ctypes.c_float, [*reference, *measurement]))]


@picture
def tutorial_c() -> Any:
    rig, design = oven().rig, read_design("safe/design.toml")
    controllers = {"Python": design.build(), "compiled C": Firmware([*rig.y0, *rig.u0])}
    bake = compare("oven.toml", kinds=["none"]).profile
    options = {"initial": rig.x0, "limits": ["element <= 240", "0 <= power <= 4"]}
    figure = runs({k: simulate(rig, c, bake, **options) for k, c in controllers.items()}, SIGNALS)
    for panel in figure.axes:
        panel.lines[0].set_linewidth(3.5)  # or the second run would hide the first
    return figure


@picture
def surge_line() -> Any:
    page("new-limit")
    figure, (panel,) = side_by_side(1, 3.6)
    for kind, run in compare("blower.toml").results.items():
        panel.plot(run["flow"], run["pressure"], label=kind)
    panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())
    panel.axline((0, 0.2), slope=1.2, color="#B00020", linestyle="--", label="surge")
    panel.axline((0, -0.3), slope=1, color="#B00020", linestyle=":", label="choke")
    panel.set(xlabel="flow", ylabel="pressure")
    panel.legend()
    return figure


@picture
def admissible_set() -> Any:
    example = page("admissible-sets")
    figure, (panel,) = side_by_side(1, 3.6)
    for label, found in (("exact model", example.admissible), ("robust", example.robust)):
        found.polytope().slice({2: 0.0}).plot(panel, label=label)
    panel.set(xlabel="position", ylabel="speed")
    return figure


@picture
def polytopes() -> Any:
    example = page("polytopes")
    box, triangle = example.box, example.triangle
    figure, (panel,) = side_by_side(1, 3.6)
    shapes = {"box + triangle": box + triangle, "box": box, "box - triangle": box - triangle}
    for label, shape in shapes.items():
        shape.plot(panel, label=label)
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


@picture
def invariant_sets() -> Any:
    example = page("invariant-sets")
    figure, (panel,) = side_by_side(1, 3.6)
    example.safe.plot(panel, label="can stay inside")
    example.home.plot(panel, label="can stop at 0 in 4 steps")
    panel.set(xlabel="x", ylabel="speed")
    return figure


@picture
def disk_margin() -> Any:
    example = page("analysis")
    return disk_margins(example.G, example.imc).plot()[0].figure


@picture
def imc() -> Any:
    example = page("imc")
    demand = {"top": 1.0, "bottom": 0.0}
    results = {
        f"tau = {tau}": simulate(
            example.column, example.IMC(example.column, tau=tau), demand, duration=50
        )
        for tau in (2, 10)
    }
    return runs(results, ["top", "reflux"])


@picture
def fitting() -> Any:
    figure, panels = side_by_side(1)
    page("fitting").fit.plot(ax=panels)
    return figure


@picture
def mpc() -> Any:
    return runs({"MPC": page("mpc").result}, ["position", "speed", "force"])


@picture
def explicit_regions() -> Any:
    figure, (panel,) = side_by_side(1, 4)
    page("explicit-mpc").explicit.plot(panel, across=("place", "speed"), at={"y_ref": 1.0})
    return figure


@picture
def identification() -> Any:
    figure, panels = side_by_side(1)
    figure.set_figwidth(9)
    page("identification").found.plot(ax=panels)
    return figure


@picture
def setpoints() -> Any:
    return page("setpoints").result.plot()[0].figure


@picture
def motor_map() -> Any:
    page("setpoints")
    loads = {"torque": range(10, 151, 10), "speed": range(100, 1001, 100)}
    result = optimize_setpoints(
        read_design("motor.toml").plant,
        list(loads),
        list(loads.values()),
        {"id": (-300, 0)},
        minimize="loss",
        limits=["current <= 300", "voltage <= 200"],
    )
    return result.plot()[0].figure


@picture
def designer() -> bytes:
    with designer_picture.designer(EXAMPLES / "servo.toml") as (window, _):
        window.get_by_label("Horizontal axis").select_option("torque")
        window.get_by_label("Time of the slice").evaluate("() => app.chart.moveTo(6)")
        window.wait_for_function("() => app.slice.time > 5 && app.memory")
        return window.screenshot()


def save(figure: Any, path: Path) -> None:
    """Write a figure or a screenshot with a small palette, which takes a third of the bytes."""
    drawn = io.BytesIO()
    if isinstance(figure, bytes):
        drawn.write(figure)
    else:
        figure.savefig(drawn, dpi=100)
    Image.open(drawn).convert("RGB").quantize(128).save(path, optimize=True)


if __name__ == "__main__":
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in sys.argv[1:] or PICTURES:
            save(PICTURES[name](), DOCS / "images" / f"{name}.png")
            print("drew", name)
