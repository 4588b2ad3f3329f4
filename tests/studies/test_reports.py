"""What comparisons, sweeps and studies show, on a loop whose answers are known."""

import json

import numpy as np
import pytest

from optctl import InputError, OptctlError, UnknownNameError, new_figure
from optctl.offline import Case
from optctl.studies import Finding, Findings, Trials, compare
from optctl.studies._sweep_job import SweepJob

LAG = """
system = { dt = 1.0, A = 0.5, B = 1.0, inputs = ["r"], outputs = ["y"] }
governor = { kind = "scalar", limits = LIMITS }
"""


@pytest.fixture
def design(tmp_path):
    def write(*limits, more=""):
        path = tmp_path / "lag.toml"
        path.write_text(LAG.replace("LIMITS", json.dumps(limits)) + more)
        return path

    return write


@pytest.fixture
def comparison(design):
    profile = "profiles.big = { time = [0, 1], values = { r = [0, 1000] }, duration = 40 }"
    return compare(design("abs(y) <= 800", more=profile))


def test_the_table_says_which_runs_keep_the_limits(comparison):
    lines = [" ".join(line.split()) for line in str(comparison).splitlines()]
    assert lines[1:3] == ["none scalar", "keeps every limit no yes"]
    assert lines[3].startswith("abs(y) <= 800: worst margin -1200 +")


def test_a_comparison_plots_each_run_and_explains_each_line(comparison):
    _, panels = new_figure(2)
    assert comparison.plot(ax=panels) == panels
    assert [panel.get_ylabel() for panel in panels] == ["y", "r"]
    drawn = {line.get_label(): line.get_ydata() for line in panels[0].lines}
    for kind, run in comparison.results.items():
        assert drawn[kind] == pytest.approx(run["y"])
    legend = [text.get_text() for text in panels[0].get_legend().get_texts()]
    assert legend == ["none", "scalar", "limit", "demand"]


@pytest.mark.parametrize(
    ("limits", "levels"),
    [
        (["-2 <= y <= 4"], [0, 1.8, -0.9]),
        (["y <= 4", "r <= 1"], [0, 0.9, -0.9]),
        (["0 <= y <= 4"], [0, 1.8, 0]),
        (["y >= 0"], [0, 0.9, 0]),
        (["abs(rate(r)) <= 1"], [0, 0.9, -0.9]),
    ],
)
def test_the_default_steps_go_to_nine_tenths_of_what_can_last(design, limits, levels):
    profile = compare(design(*limits), kinds="none").profile
    assert profile["r"][:3] == pytest.approx(levels, abs=1e-9)


def test_a_sweep_does_not_resume_on_a_changed_design(design, tmp_path):
    def run(path):
        return SweepJob(Trials(path), (), (), {}, {}).run(1, {"jobs": 1}, tmp_path / "out").json

    path = design("abs(y) <= 1")
    assert run(path) == run(path)
    path.write_text(path.read_text().replace('"scalar"', '"scalar", epsilon = 0.5'))
    with pytest.raises(OptctlError, match="sweep"):
        run(path)


def test_trials_refuse_an_unknown_kind_and_noise_that_is_not_stated(design):
    with pytest.raises(UnknownNameError, match="did you mean 'lqg'"):
        Trials("fuel-processor")(Case(0, {"kind": "lgq"}))
    with pytest.raises(InputError, match="states no sensor noise"):
        Trials(design("abs(y) <= 1"), noise=True)


def test_the_range_of_a_negative_parameter_is_in_order(tmp_path):
    (tmp_path / "own.toml").write_text("""
        [system]
        dt = 0.1
        inputs = ["r"]
        outputs = ["y"]
        parameters = { a = -2.0 }
        derivatives = { y = "a * y + r" }
        operating_point = { r = 0.0, y = 0.0 }
        [governor]
        limits = ["abs(y) <= 1"]
    """)
    assert Trials(tmp_path / "own.toml").spread(0.25) == {"a": (-2.5, -1.5)}


def test_named_figures_get_columns_and_stay_text(tmp_path):
    rows = [
        Finding("<b>pi", {"peak": np.float64(0.25), "pole": np.inf}),
        Finding("lqg", {"peak": 12345.6}, "small"),
        Finding("count", 3),
    ]
    findings = Findings("title", "summary", rows)
    assert [line.split() for line in str(findings).splitlines()[2:]] == [
        ["quantity", "published", "peak", "pole"], ["<b>pi", "0.25", "inf"],
        ["lqg", "small", "12346"], ["quantity", "obtained"], ["count", "3"],
    ]  # fmt: skip
    assert json.loads(findings.to_json())["rows"][0]["obtained"] == {"peak": 0.25, "pole": "inf"}
    assert "&lt;b&gt;pi" in findings.write(tmp_path).read_text()
    with pytest.raises(UnknownNameError, match="did you mean 'count'"):
        findings["cuont"]
