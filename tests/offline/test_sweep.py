import json
import os
import signal
import subprocess
import sys
import time
from functools import partial

import cloudpickle
import numpy as np
import pytest

from optctl import FileError, InfeasibleError, InputError, SizeLimitError
from optctl.offline import SweepResult, calibrate_margins, sweep

# Workers cannot import a test module, so they get its functions whole.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

REQUEST = {"grid": {"gain": [1.0, 2.0]}, "vary": {"mass": (0.5, 1.5)}, "samples": 6, "seed": 7}


def run(case):
    if case.seed == 9:
        raise ZeroDivisionError("no mass")
    noise = np.random.default_rng(case.seed).normal()
    return {
        "margin": case.values["gain"] * case.values["mass"] + noise if case.seed != 10 else np.nan
    }


@pytest.fixture(scope="module")
def expected():
    return sweep(run, jobs=1, **REQUEST)


def test_failures_are_recorded_and_the_rest_go_on(expected):
    errors = {(one.case.seed, one.error) for one in expected.failed}
    assert errors == {(9, "ZeroDivisionError: no mass"), (10, "its figure 'margin' is nan")}
    assert len(expected["margin"]) == 8 and len(expected.where({"gain": 2.0}).runs) == 6
    assert ((expected["mass"] > 0.5) & (expected["mass"] < 1.5)).all()


def test_the_worst_case_replays_from_its_seed(expected):
    (worst,) = expected.worst("margin", 1)
    assert worst.figures["margin"] == expected["margin"].min()
    assert worst in sweep(run, jobs=1, **{**REQUEST, "samples": 1, "seed": worst.case.seed}).runs


def dying(marker, case):
    """Seed 8 kills its worker once, and seed 11 every time."""
    if case.seed == 11 or (case.seed == 8 and not marker.exists()):
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return run(case)


def test_processes_give_the_same_and_survive_killed_workers(expected, tmp_path):
    result = sweep(partial(dying, tmp_path / "marker"), jobs=2, **REQUEST)
    for got, wanted in zip(result.runs, expected.runs, strict=True):
        assert got.error == "the process that ran it died" if got.case.seed == 11 else got == wanted


def test_a_cluster_gives_the_same_through_a_killed_worker(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "marker"

    def dying_once(case):
        return dying(marker, case) if case.seed == 8 else run(case)

    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
        local_directory=tmp_path,
    ) as cluster:  # fmt: skip
        assert sweep(dying_once, scheduler=cluster.scheduler_address, **REQUEST) == expected
    assert marker.exists()


SLOW_SWEEP = """
import sys, time
from optctl.offline import sweep
sweep(lambda case: time.sleep(0.05) or {"first": 1}, samples=400, jobs=1, path=sys.argv[1])
"""


def test_a_killed_sweep_resumes_without_repeating_a_run(tmp_path):
    path = tmp_path / "runs.jsonl"
    with subprocess.Popen([sys.executable, "-c", SLOW_SWEEP, path]) as process:
        while process.poll() is None and not (path.exists() and path.read_text().count("\n") > 3):
            time.sleep(0.02)
        process.kill()
    with path.open("a") as file:
        file.write('{"index": 399, "se')
    finished = len(SweepResult.read(path).runs)
    result = sweep(lambda case: {"first": 0}, samples=400, jobs=1, path=path)
    assert 3 <= finished == result["first"].sum() < 400
    assert SweepResult.read(path) == result


VERSION_1 = """\
{"format": "optctl sweep", "version": 1, "definition": {"grid": [], "vary": {"m": [0.0, 1.0]}, \
"seed": 0, "label": null}}
{"index": 0, "seed": 0, "values": {"m": 0.25}, "figures": {"margin": 1.5}, "error": ""}
"""


def test_version_1_keeps_opening(tmp_path):
    path = tmp_path / "runs.jsonl"
    path.write_text(VERSION_1)
    result = sweep(lambda case: {"margin": 2}, vary={"m": (0, 1)}, samples=2, jobs=1, path=path)
    assert (result["margin"].tolist(), result["m"][0]) == ([1.5, 2], 0.25)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (VERSION_1.replace('"seed": 0, "label', '"seed": 1, "label'), "differs in: seed"),
        (VERSION_1.replace('"version": 1', '"version": 2'), "upgrade optctl"),
        (VERSION_1.replace("1.5", "NaN"), "line 2 .* is damaged"),
        (VERSION_1 + json.dumps({"index": "1"}) + "\n", "line 3 .* is damaged"),
        (VERSION_1 + "\n\n{}\n", "line 5 .* is damaged"),
        ("time,speed\n0,1\n", "not the file of a sweep"),
    ],
)
def test_another_file_is_refused_and_left_alone(text, words, tmp_path):
    path = tmp_path / "runs.jsonl"
    path.write_text(text)
    with pytest.raises(FileError, match=words):
        sweep(run, vary={"m": (0, 1)}, jobs=1, path=path)
    assert path.read_text() == text


def test_bad_requests_are_refused(expected, tmp_path):
    with pytest.raises(SizeLimitError, match="1,000,000"):
        sweep(run, grid={"a": range(2000), "b": range(2000)})
    with pytest.raises(InputError, match="both on the grid and drawn"):
        sweep(run, grid={"a": [1]}, vary={"a": (0, 1)})
    with pytest.raises(InputError, match="JSON cannot hold the label"):
        sweep(run, path=tmp_path / "runs.jsonl", label=np.eye(2))
    with pytest.raises(InputError, match="did you mean 'gain'"):
        expected.where({"gains": 2.0})


def test_plots_show_every_finished_run(expected):
    assert sum(bar.get_height() for bar in expected.plot("margin").patches) == 8
    assert len(expected.plot("margin", "mass").collections[0].get_offsets()) == 8


def biased(case, margins):
    bias = case.values["bias"]
    return {"a": 0.5 * margins["a"] - bias, "b": 2 * margins["b"] - bias, "free": 1.0}


def test_calibration_finds_the_least_margins_and_states_its_risk():
    vary = {"bias": (0, 0.1)}
    found = calibrate_margins(biased, ["a", "b", "free"], vary=vary, resolution=0.01, jobs=1)
    assert found.margins == {"a": 0.2, "b": 0.05, "free": 0}
    assert found.fresh_seeds == range(300, 600)
    assert (1 - found.risk) ** 300 == pytest.approx(0.025)


def test_a_failed_confirmation_joins_the_fit_and_costs_confidence():
    def spiky(case, margins):
        return {"a": margins["a"] - (1.0 if case.seed == 12 else 0.1)}

    found = calibrate_margins(spiky, "a", samples=10, confirm=10, jobs=1)
    assert (found.margins, found.attempts, found.fresh_seeds) == ({"a": 1.0}, 2, range(20, 30))
    assert (1 - found.risk) ** 10 == pytest.approx(0.0125)


def test_a_violation_that_no_margin_mends_raises():
    with pytest.raises(InfeasibleError, match="tightening 'a' does not keep it"):
        calibrate_margins(lambda case, margins: {"a": -1.0}, ["a"], samples=2, jobs=1)


def test_rounding_at_a_limit_needs_no_margin():
    found = calibrate_margins(lambda case, margins: {"a": -4e-17}, "a", samples=2, jobs=1)
    assert found.margins == found.worst == {"a": 0}


@pytest.mark.parametrize("wrong", [{"confirm": 0}, {"jobs": 0}, {"resolution": {"b": 0.1}}])
def test_calibration_checks_its_arguments_before_any_run(wrong):
    with pytest.raises(InputError, match=f"{next(iter(wrong))} must be"):
        calibrate_margins(lambda case, margins: 1 / 0, "a", **{"jobs": 1, **wrong})


def test_a_large_array_can_be_written_in_a_worker():
    memory = np.zeros(300_000)

    def write(case):
        memory[-1] = case.seed
        return {"last": memory[-1]}

    assert sweep(write, samples=3, jobs=2)["last"].tolist() == [0, 1, 2]


def test_a_second_sweep_into_one_file_is_refused(tmp_path):
    path = tmp_path / "runs.jsonl"

    def intrude(case):
        return {"runs": len(sweep(lambda case: {}, path=path, jobs=1).runs)}

    for jobs in (1, 2):
        (first,) = sweep(intrude, path=path, jobs=jobs).runs
        assert "another sweep is writing" in first.error
        assert SweepResult.read(path).runs == (first,)
        path.unlink()


def test_workers_end_when_their_parent_is_killed():
    program = (
        "import time; from optctl.offline import sweep\n"
        "sweep(lambda case: print(flush=True) or time.sleep(60), jobs=2)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as parent:
        parent.stdout.readline()
        parent.kill()
        # The output ends only when the busy worker and the idle one have both let go of it.
        assert parent.communicate(timeout=30)[0] == b""
