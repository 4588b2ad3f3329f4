import numpy as np
import pytest

from optctl import Profile
from optctl.studies import list_studies
from optctl.studies.comparisons import _bound, _explicit_or_qp
from optctl.studies.comparisons._air_path import AirPathTarget
from optctl.studies.comparisons._stage import StageTarget

STEP = Profile.steps([0, 0.6], {"current": [100, 180]}, duration=1.6)


def test_the_studies_are_listed_with_a_summary():
    listed = list_studies()
    assert all(listed[name] for name in ("explicit-vs-qp", "air-path-bound", "air-path-bound-wltc"))


def test_every_kind_keeps_the_stage_within_its_limits_and_a_preview_helps():
    stage = StageTarget()
    runs = _explicit_or_qp.measure_all(stage, stage.profile().first(16), stage.kinds, ["mpc"])
    for run in runs.values():
        _, margin, median, worst, _ = run.figures.values()
        assert margin == 0
        assert 0 < median <= worst
        assert [run.result["x"][-1], run.result["y"][-1]] == pytest.approx([0.9, 0.3], abs=0.01)
    assert runs["mpc with preview"].figures["error [%]"] < 0.6 * runs["mpc"].figures["error [%]"]
    assert [kind for kind, run in runs.items() if "ahead" in run.note] == ["mpc with preview"]
    found = _explicit_or_qp.findings({"stage": runs})
    assert found["stage, cascade"]["memory [kB]"] < found["stage, planning"]["memory [kB]"]
    assert len(list(found.plots())) == 2


def test_the_nonlinear_governor_agrees_with_the_scalar_one_on_the_air_path():
    target = AirPathTarget()
    runs = _explicit_or_qp.measure_all(target, target.profile(STEP), ["scalar", "nonlinear"], [])
    assert runs["nonlinear"].figures["worst margin"] >= 0
    assert runs["nonlinear"].figures["error [%]"] == pytest.approx(
        runs["scalar"].figures["error [%]"], rel=0.1
    )


def test_no_controller_of_the_air_path_beats_the_bound():
    runs = _bound.against_bound(STEP)
    found, best = _bound.findings({"step": runs}), runs["optimal control"]
    assert all(
        found[f"step, {label}"]["above the bound"] > 0.5
        for label in runs
        if runs[label] is not best
    )
    assert best["oer"].min() > 1.79
    assert np.all(best["I_st"] <= best["I_st_demand"] + 1e-3)
    for name in AirPathTarget().plant().states:
        assert best[name][0] == pytest.approx(runs["cascade"][name][0])
    assert len(list(found.plots())) == 2
