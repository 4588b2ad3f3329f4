"""Designs on other plants than their models: equations, matrices, and FMUs that others built."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from dataclasses import replace

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose

from optctl import InputError, LinearSystem, export_fmu, read_design, save, simulate
from optctl.cli import main
from optctl.designer import _jobs
from optctl.designer._files import open_source
from optctl.studies import Trials, compare, verify

SYSTEM = """
[system]
dt = 1.0
inputs = ["pump [g/s]"]
states = ["level [cm]"]
derivatives = { level = "(pump - k * sqrt(level)) / 10" }
parameters = { k = 2.0 }
operating_point = { pump = 10.0, level = 25.0 }
"""
REST = """
[controller]
kind = "pid"
gain = 1.0
integral_time = 20

[governor]
limits = [{ text = "level <= 30", margin = 0.5 }, { text = "pump <= 14", margin = 0.5 }]

[demands]
level = [20, 35]
duration = 60

[profiles.fill]
time = [0, 5]
duration = 80
values.level = [25, 35]
"""
SIGNALS = 'signals = { level = "h", pump = "q" }\n'
# The same tank in meters and kg/s.
EQUATIONS = """
inputs = ["q [kg/s]"]
states = ["h [m]"]
derivatives = { h = "q - k * sqrt(h) / 100" }
parameters = { k = 2.0 }
"""
IN_PYTHON = """
import os
from time import sleep
from pythonfmu import Fmi2Causality as Is, Fmi2Slave, Fmi2Variability, Real

class Tank(Fmi2Slave):
    def __init__(self, **given):
        super().__init__(**given)
        self.pump, self.level, self.k, self.fault = 0.0, 25.0, 2.0, 0.0
        self.register_variable(Real("pump", causality=Is.input))
        self.register_variable(Real("level", causality=Is.output))
        for name in ("k", "fault"):
            fixed = Fmi2Variability.fixed
            self.register_variable(Real(name, causality=Is.parameter, variability=fixed))

    def exit_initialization_mode(self):
        while self.fault == 4:
            sleep(1)

    def do_step(self, time, length):
        print("a remark that must not reach the JSON")
        if time >= 10 and self.fault == 1:
            raise ValueError("the pipe has burst")
        if time >= 10 and self.fault == 2:
            os._exit(7)
        while time >= 10 and self.fault == 3:
            sleep(1)
        rate, h = lambda level: (self.pump - self.k * level**0.5) / 10, length / 20
        for _ in range(20):
            self.level += h * rate(self.level + h / 2 * rate(self.level))
        return True
"""
# A program of its own, since an FMU of pythonfmu can crash the process that unloads it.
IN_FMPY = """
import os, sys, fmpy

def load(path, folder):
    about = fmpy.read_model_description(path)
    fmu = fmpy.instantiate_fmu(os.path.abspath(fmpy.extract(path, folder)), about)
    fmu.setupExperiment(startTime=0.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    return fmu, {one.name: [one.valueReference] for one in about.modelVariables}

(controller, ours), (tank, theirs), levels = load(sys.argv[1], "a"), load(sys.argv[2], "b"), []
for time in range(80):
    levels += tank.getReal(theirs["level"])
    controller.setReal(ours["r.level_ref"] + ours["y.level"], [25 if time < 5 else 35, levels[-1]])
    controller.doStep(time, 1.0)
    tank.setReal(theirs["pump"], controller.getReal(ours["u.pump"]))
    tank.doStep(time, 1.0)
print(levels, flush=True)
os._exit(0)
"""
needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")


def written(folder, plant=None, system=SYSTEM, more=""):
    path = folder / "tank.toml"
    path.write_text(system + REST + more + (f"[plant]\n{plant}" if plant else ""))
    return path


def levels(path, **options):
    return compare(path, kinds=["scalar"], **options).results["scalar"]["level"]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    found = levels(written(tmp_path_factory.mktemp("own")))
    assert 29 < found.max() < 30
    return found


@pytest.fixture(scope="module")
def by_pythonfmu(tmp_path_factory):
    """FMI 2, for co-simulation."""
    pytest.importorskip("fmpy")
    pytest.importorskip("pythonfmu")
    folder = tmp_path_factory.mktemp("pythonfmu")
    (folder / "tank_model.py").write_text(IN_PYTHON)
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", "tank_model.py"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "Tank.fmu"


@pytest.fixture(scope="module")
def by_casadi(tmp_path_factory):
    """FMI 3, for model exchange, in other units, and with sources alone."""
    pytest.importorskip("fmpy")
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    model, folder = casadi.DaeBuilder("tank"), tmp_path_factory.mktemp("casadi")
    q = model.add("q", "input", {"unit": "kg/s", "start": 0.012})
    k = model.add("k", "parameter", "tunable", {"start": 2.0})
    h = model.add("h", "output", {"unit": "m", "start": 0.3})
    model.eq(model.der(h), q - k * casadi.sqrt(h) / 100)
    with pytest.MonkeyPatch.context() as patch, zipfile.ZipFile(folder / "t.fmu", "w") as archive:
        patch.chdir(folder)
        for name, place in model.export_fmu({"no_warning": True}).items():
            archive.write(name, place)
    return folder / "t.fmu"


def test_equations_in_other_names_and_units_give_the_same_run(tmp_path, expected):
    assert_allclose(levels(written(tmp_path, SIGNALS + EQUATIONS)), expected, rtol=1e-6)
    finer = levels(written(tmp_path, f"dt = 0.25\n{SIGNALS}{EQUATIONS}"))
    assert_allclose(finer[::4], expected, rtol=1e-6)


def test_a_linear_plant_runs_in_place_of_the_model(tmp_path):
    own = '[system]\ndt = 1.0\ngain = 5\ntime_constant = 50\ninputs = "pump [g/s]"\n'
    own += 'outputs = "level [cm]"\noperating_point = { pump = 10, level = 25 }\n'
    plant = SIGNALS + 'gain = 50\ntime_constant = 50\ninputs = "q [kg/s]"\noutputs = "h [m]"\n'
    same = levels(written(tmp_path, system=own))
    assert_allclose(levels(written(tmp_path, plant, own)), same, rtol=1e-9)
    wrong = written(tmp_path, plant.replace("gain = 50", "gain = 25"), own)
    slower = simulate(read_design(wrong).plant, None, {"pump": 11.0}, duration=51)
    assert slower["level"][50] == pytest.approx(25 + 2.5 * (1 - np.exp(-1)))
    uncertain = written(tmp_path, plant, own, '[uncertainty]\ngain = "90%"\n')
    assert not verify(uncertain, runs=3, jobs=1).holds


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (EQUATIONS, "unknown signal of the plant: 'level'.*Match level with signals"),
        (SIGNALS + EQUATIONS.replace("[m]", "[kg]"), "level is in cm, but the plant's h is in kg"),
        (f"dt = 0.3\n{SIGNALS}{EQUATIONS}", "plant: system.dt"),
        (f'sensors = "h"\n{SIGNALS}{EQUATIONS}', r"sensors is a key of \[system\] alone"),
        (f"time_limit = 5\n{SIGNALS}{EQUATIONS}", "time_limit goes with an FMU"),
        ('signals = { levl = "h" }' + EQUATIONS, "did you mean 'level'"),
    ],
)
def test_a_plant_that_does_not_fit_is_refused(tmp_path, plant, message):
    plant += "operating_point = { q = 0.01, h = 0.25 }\n"
    with pytest.raises(InputError, match=message):
        read_design(written(tmp_path, plant))


def test_a_co_simulation_fmu_goes_from_design_through_verify(tmp_path, by_pythonfmu, expected):
    plant = f"file = '{by_pythonfmu}'\n"
    path = written(tmp_path, plant, more='[uncertainty]\nparameters = { k = "3%" }\n')
    assert read_design(path).build() is not None
    for run in (
        compare,
        verify,
        lambda path: simulate(read_design(path).plant, None, duration=1, dt=1),
    ):
        with pytest.raises(InputError, match="add --run-fmu"):
            run(path)
    assert_allclose(levels(path, run_fmu=True), expected, rtol=1e-5)
    assert verify(path, runs=3, jobs=1, run_fmu=True).holds
    leaky = written(tmp_path, plant + "parameters = { k = 3.0 }")
    assert levels(leaky, run_fmu=True).max() < expected.max() - 0.1


def test_a_model_exchange_fmu_is_trimmed_linearized_and_run(tmp_path, by_casadi, expected):
    system = f"[system]\ndt = 1.0\nfile = '{by_casadi}'\n{SIGNALS}"
    system += 'inputs = "pump [g/s]"\noutputs = "level [cm]"\noperating_point = { pump = 10 }\n'
    path = written(tmp_path, system=system, more='[uncertainty]\nparameters = { k = "3%" }\n')
    with pytest.raises(InputError, match="add --run-fmu"):
        read_design(path)
    model = read_design(path, run_fmu=True).model
    pole = np.exp(-0.02)  # the time constant is 2 * 10 * sqrt(25) / k
    assert_allclose([model.x0[0], model.A[0, 0], model.B[0, 0]], [25, pole, 5 - 5 * pole], 1e-7)
    assert_allclose(levels(path, run_fmu=True), expected, rtol=1e-5)
    assert verify(path, runs=2, jobs=1, run_fmu=True).holds
    as_plant = written(tmp_path, f"file = '{by_casadi}'\n{SIGNALS}")
    assert_allclose(levels(as_plant, run_fmu=True), expected, rtol=1e-5)


@pytest.mark.parametrize(("tool", "signals"), [("by_pythonfmu", ""), ("by_casadi", SIGNALS)])
def test_verify_finds_the_fmus_parameter_that_breaks(tmp_path, request, capsys, tool, signals):
    def command(*words):
        with pytest.raises(SystemExit) as end:
            main([*map(str, words)])
        return end.value.code or 0, capsys.readouterr().out

    plant = f"file = '{request.getfixturevalue(tool)}'\n{signals}"
    path = written(tmp_path, plant, more='[uncertainty]\nparameters = { k = "60%" }\n')
    path.write_text(re.sub(r"duration = \d+", "duration = 20", path.read_text()))
    assert command("design", path, "--out", tmp_path / "saved.json")[0] == 0
    options = "--runs", 2, "--jobs", 1, "--run-fmu", "--json", "--out", tmp_path / "out"
    code, printed = command("verify", path, *options)
    margin = json.loads(printed)["limits"]["pump <= 14"]["worst_margin"]
    assert code == 3 and margin < 0
    # Only an outlet with k above 14 / sqrt(25) needs more than the pump may give.
    worst = tmp_path / "out" / "worst.toml"
    assert 2.8 < tomllib.loads(worst.read_text())["replay"]["values"]["k"] <= 3.2
    replay = compare(worst, kinds=["scalar"], run_fmu=True).results["scalar"]
    assert margin - 1e-9 <= 14 - replay["pump"].max() < 0


@needs_gcc
def test_fmpy_alone_closes_the_loop_as_compare_does(tmp_path, by_pythonfmu):
    path = written(tmp_path, f"file = '{by_pythonfmu}'")
    controller = export_fmu(read_design(path).build(), tmp_path / "controller.fmu")
    command = [sys.executable, "-c", IN_FMPY, controller, by_pythonfmu]
    found = json.loads(subprocess.check_output(command, cwd=tmp_path).splitlines()[-1])
    assert_allclose(found, levels(path, run_fmu=True), rtol=1e-9)


def test_an_error_a_crash_or_a_hang_ends_one_run_of_a_sweep(tmp_path, by_pythonfmu):
    from optctl.offline import sweep

    trials = Trials(written(tmp_path, f"file = '{by_pythonfmu}'\ntime_limit = 3"), run_fmu=True)
    result = sweep(trials, grid={"fault": [0, 1, 2, 3, 4, 5]}, jobs=1)
    first, error, crash, hang, _, last = (run.figures.get("stopped") for run in result.runs)
    assert first is last is None
    assert "Tank.fmu failed" in error
    assert "the pipe has burst" in error
    assert "Tank.fmu crashed (exit code 7)" in crash
    assert "Tank.fmu did not step within 3 s" in hang and "raise time_limit" in hang
    assert "Tank.fmu did not start within 3 s" in result.runs[4].error
    assert result["level <= 30"][0] == result["level <= 30"][-1] < 1


def test_an_fmu_that_is_damaged_or_for_another_platform_is_refused(tmp_path, by_pythonfmu):
    def refusal(members):
        with zipfile.ZipFile(tmp_path / "x.fmu", "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        with pytest.raises(InputError) as caught:
            compare(written(tmp_path, 'file = "x.fmu"'), run_fmu=True)
        return str(caught.value)

    whole = {"modelDescription.xml": zipfile.ZipFile(by_pythonfmu).read("modelDescription.xml")}
    assert "no modelDescription.xml" in refusal({"a": "b"})
    assert "cannot be read" in refusal({"modelDescription.xml": "<fmi"})
    assert "neither a binary for" in refusal(whole | {"binaries/win32/Tank.dll": ""})
    assert "outside its folder" in refusal(whole | {"../beside": ""})
    import fmpy

    binary = f"binaries/{fmpy.platform}/Tank{fmpy.sharedLibraryExtension}"
    assert "x.fmu failed" in refusal(whole | {binary: "no library"})
    (tmp_path / "x.fmu").write_bytes(by_pythonfmu.read_bytes()[:1000])
    with pytest.raises(InputError, match="not a whole FMU: it cannot be unpacked"):
        read_design(tmp_path / "tank.toml")


@pytest.mark.parametrize("change", [{"B": 2.0}, {"y0": 1.0}])
def test_verify_does_not_resume_after_the_file_of_the_plant_has_changed(tmp_path, change):
    (path := tmp_path / "loop.toml").write_text("""
        system = { dt = 1.0, A = 0.5, B = 0.5, inputs = ["r"], outputs = ["level"] }
        plant = { file = "rig.json" }
        governor = { limits = ["level <= 1"], feedback = "output" }
        demands = { r = [0, 0.8] }
    """)
    rig = LinearSystem(0.5, 0.5, dt=1.0, inputs=["r"], outputs=["level"])
    for plant, holds in ((rig, True), (rig.replace(**change), False)):
        save(plant, tmp_path / "rig.json")
        assert verify(path, runs=2, jobs=1, out=tmp_path / "out").holds == holds


def test_the_designer_runs_an_fmu_only_when_it_is_told_to(tmp_path, by_casadi):
    path = written(tmp_path, f'file = "{by_casadi.as_posix()}"\n{SIGNALS}')
    draft = open_source(str(path))[1]
    with pytest.raises(InputError, match="add --run-fmu"):
        _jobs.run(draft)
    shown = _jobs.run(replace(draft, run_fmu=True))[0]
    assert 0 < shown["metrics"]["scalar"]["limits"]["level <= 30"]["worst_margin"] < 1
    assert shown["command"].endswith("--run-fmu")
