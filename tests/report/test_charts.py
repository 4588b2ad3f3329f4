"""What the charts hold, on loops whose answers are known, and how they behave in a browser."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optctl import LinearSystem, simulate
from optctl.report import Chart, Curve, Panel, thinned, write_report
from optctl.studies import chart, compare, limited_terms

HOSTILE = "</script><img src=x onerror=alert(1)>$$x$$"
LOOP = f"""
system = {{ dt = 1.0, A = 0.5, B = 0.5, inputs = ["u [V]"], outputs = ["y [m]"] }}
controller = {{ kind = "pid", gain = 0.2, integral_time = 1.0 }}
governor.limits = [{{ text = "y <= 2", name = "{HOSTILE}" }}, "y >= -1"]
profiles.big = {{ time = [0, 10, 60], values = {{ y = [0, 3, -3] }}, duration = 120 }}
"""


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    path = tmp_path_factory.mktemp("loop") / "loop.toml"
    path.write_text(LOOP)
    return compare(path)


def having(panel, role):
    return [curve for curve in panel.curves if curve.role == role]


@given(st.integers(1, 3000), st.integers(4, 400), st.integers(0, 99))
def test_thinning_keeps_the_ends_and_the_extremes(length, most, seed):
    y = np.random.default_rng(seed).standard_cauchy(length)
    kept = thinned(y, most)
    assert len(kept) <= most and (np.diff(kept) > 0).all()
    assert {0, length - 1, y.argmin(), y.argmax()} <= set(kept)


def test_the_governed_reference_is_beside_the_demand(comparison):
    (panel,) = chart(comparison.results, ["y"]).panels
    (demand,), (governed,) = having(panel, "demand"), having(panel, "governed reference")
    assert (panel.label, governed.run) == ("y [m]", "scalar")
    assert [demand.y[59], governed.y[59]] == pytest.approx([3, 2], abs=0.05)


def test_the_strip_says_which_limit_holds_the_governor_back_and_when(comparison):
    run, strip = comparison.results["scalar"], chart(comparison.results, [], strip=True).panels[0]
    assert run.held_by[[5, 50, 110]].tolist() == ["", HOSTILE, "y >= -1"]
    assert strip.rows == [HOSTILE, "y >= -1"]
    assert [np.nanmin(strip.curves[0].x), np.nanmax(strip.curves[1].x)] == [10, 120]


@pytest.mark.parametrize(
    ("limit", "label", "levels"),
    [
        ("2 * y <= 6", "y", lambda u: [3]),
        ("y <= 1 + 2 * u", "y", lambda u: [1 + 2 * u]),
        ("abs(y - u) <= 1", "y", lambda u: [u + 1, u - 1]),
        ("y * u <= 8", "y", lambda u: [8 / u]),
        ("exp(y) <= 9 * u", "y", lambda u: [np.log(9 * u)]),
        ("abs(rate(u)) <= 4", "rate(u) [V/s]", lambda u: [4, -4]),
    ],
)
def test_a_limit_is_drawn_where_it_is_just_met(limit, label, levels):
    lag, u = LinearSystem(0.5, 0.5, dt=1.0, inputs=["u [V]"], outputs=["y"]), np.linspace(1, 3, 9)
    runs = {"open": simulate(lag, None, {"u": u}, limits=[limit])}
    (panel,) = chart(runs, limited_terms(runs)).panels
    assert panel.label == label
    for curve, level in zip(panel.curves[1:], levels(u), strict=True):
        assert curve.y == pytest.approx(level)


def test_long_runs_stay_under_five_megabytes_and_keep_a_spike(page, tmp_path):
    x, y = 1.7e9 + 0.01 * np.arange(200_000), np.random.default_rng(0).random(200_000)
    y[123_457] = 77.0
    long = Chart([Panel("y", [Curve("run", x, y, "a")] * 40)], ["a"])
    path = write_report(tmp_path / "report.html", "long", [], [("long", long)])
    assert path.stat().st_size < 5e6
    page.goto(path.as_uri())
    curve = page.locator(".chart").evaluate(
        "({chart}) => { const {x, y} = chart.panels[0].curves[0], top = Math.max(...y);"
        "return [x[y.indexOf(top)] - 1.7e9, top] }"
    )
    assert curve == pytest.approx([1234.57, 77.0])


def test_the_report_zooms_reads_out_and_hides(page, comparison, tmp_path):
    page.goto(comparison.write(tmp_path).as_uri())
    page.wait_for_selector("body[data-drawn]")
    first = page.locator(".chart").first
    assert first.locator(".rows div").first.text_content() == HOSTILE
    assert page.locator("img").count() == 0

    def each_panel(expression):
        return first.evaluate(f"({{chart}}) => chart.axes.map((axes) => {expression})")

    first.locator(".panels").scroll_into_view_if_needed()
    box = first.locator(".canvas").first.bounding_box()
    left, width, y = box["x"] + 56, box["width"] - 66, box["y"] + 50
    page.mouse.move(left + width * 50.5 / 119, y)
    assert first.locator(".readout b").all_text_contents()[-1] == "3"
    page.mouse.down()
    page.mouse.move(left + width * 100 / 119, y, steps=4)
    page.mouse.up()
    page.wait_for_function("() => document.querySelector('.chart').chart.isZoomed")
    assert np.allclose(each_panel("[axes.x.start, axes.x.end]"), [[50.5, 100]] * 2, atol=0.5)
    first.get_by_label("Show the whole run").click()
    assert each_panel("axes.x.start") == [0, 0]

    lines = each_panel("axes.lines.data.x.length")[0]
    first.get_by_role("button", name="scalar").press("Enter")
    assert each_panel("axes.lines.data.x.length") == [lines - 2, 0]


def test_no_comparison_imports_bokeh(tmp_path):
    (tmp_path / "loop.toml").write_text(LOOP)
    code = (
        "import sys; from optctl.studies import compare; compare(sys.argv[1]).write(sys.argv[2]); "
        "sys.exit('bokeh' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "loop.toml", tmp_path], check=True)
