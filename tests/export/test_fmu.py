import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optctl import (
    InputError,
    OptctlWarning,
    ScalarGovernor,
    export_fmu,
    maximal_admissible_set,
    read_design,
)
from optctl.laws import STATUSES
from optctl.offline import SetpointTable
from tests.export.compiled import STRICT, Loaded, needs_gcc
from tests.export.test_c_export import (
    CONTROLLERS,
    GOVERNORS,
    HOSTILE,
    LOADED,
    SERVO,
    STATUS,
    governed_loop,
    held,
)

fmpy = pytest.importorskip("fmpy")
validate_fmu = pytest.importorskip("fmpy.validation").validate_fmu
pytestmark = needs_gcc
EXPORTED = {
    "governor": GOVERNORS["scalar, measured disturbance"],
    "governor with memory": GOVERNORS["cascade, incremental and filtered"],
    "lqg": CONTROLLERS["lqg"],
    "observer": CONTROLLERS["observer"],
    "series": lambda: governed_loop(True),
}


@pytest.mark.parametrize("name", EXPORTED)
def test_an_fmu_is_valid_and_matches_python(tmp_path, name):
    controller = EXPORTED[name]()
    path, ports = export_fmu(controller, tmp_path / "a.fmu"), controller.ports
    assert validate_fmu(str(path)) == []
    fmu, statuses = Loaded(path), set()
    arrays = {"r": ports.references, "y": ports.measurements, "d": ports.disturbances}
    inputs = [f"{array}.{one}" for array, names in arrays.items() for one in names]
    outputs = [f"u.{one}" for one in ports.outputs] or [f"x.{one}" for one in ports.states]
    point = LOADED.operating_point
    rest = np.array([point[one[2:].removesuffix("_ref")] for one in inputs])
    assert_allclose(fmu.get(inputs), rest)
    controller.start(point)
    cuts = np.cumsum([len(ports.references), len(ports.measurements)])
    for k, row in enumerate(held(np.random.default_rng(0), rest, 0.4, 200)):
        row[cuts[0]] += np.nan if k % 50 == 7 else 0.0
        fmu.set(dict(zip(inputs, row, strict=True)))
        fmu.step(controller.dt)
        u = controller.step(*np.split(row, cuts))
        assert_allclose(fmu.get(outputs), u if len(u) else controller.state, rtol=0, atol=1e-8)
        statuses.add((fmu.status(), STATUS[controller.status]))
    assert {(0, 0), (2, 2)} <= statuses <= {(0, 0), (1, 1), (2, 2)}


def test_an_fmu_keeps_its_own_sample_time_and_starts_where_it_is_told(tmp_path, capsys):
    pid = CONTROLLERS["pid"]()
    fmu = Loaded(export_fmu(pid, tmp_path / "a.fmu", precision="float"), {"start.u.u1": 0.25})
    assert fmu.get(["u.u1"]) == [0.25]
    pid.reset(0.25)
    expected, found = [pid.step(0.1, 0.0)[0] for _ in range(7)], []
    fmu.set({"r.y1_ref": 0.1})
    for _ in range(15):
        fmu.step(pid.dt / 5)
        found += fmu.get(["u.u1"])
    assert_allclose(found, np.repeat(expected[:3], 5), rtol=1e-6)
    saved, time = fmu.fmu.getFMUstate(), fmu.time
    fmu.step(4 * pid.dt)
    assert_allclose(fmu.get(["u.u1"]), expected[-1], rtol=1e-6)
    assert "longer than the sample time" in capsys.readouterr().out
    fmu.fmu.setFMUstate(saved)
    fmu.time = time
    fmu.step(pid.dt)
    assert_allclose(fmu.get(["u.u1"]), expected[3], rtol=1e-6)
    with pytest.raises(Exception, match="fmi2SetReal"):
        fmu.set({"start.u.u1": 0.0})


@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("prediction", ["linear", "nonlinear"])
def test_an_adjustable_limit_is_an_input_of_the_fmu(tmp_path, prediction, precision):
    path = tmp_path / "tank.toml"
    path.write_text("""
    system = { dt = 0.1, inputs = "u", derivatives.x = "u - x", operating_point.u = 0.5 }
    governor = { limits = ["x <= top"] }
    adjustable.top = { value = 1, range = [0.6, 2] }
    """)
    controller = read_design(path, prediction=prediction).build()
    fmu = Loaded(export_fmu(controller, tmp_path / "a.fmu", precision=precision))
    tops, rows, x = np.repeat([1, 2, 0.7], 150), [], 0.5
    for top in tops:
        fmu.set({"r.u": 3.0, "y.x": x, "d.top": top})
        fmu.step(0.1)
        (u,) = fmu.get(["u.u"])
        rows.append((x, u, fmu.status()))
        x = u + (x - u) * np.exp(-0.1)
    levels, inputs, statuses = np.transpose(rows)
    assert_allclose(levels[149::150], [1, 2, 0.7], atol=0.03)
    assert inputs[150] > 1.9 and (levels <= tops)[:300].all()
    assert set(statuses[levels > tops]) == {STATUS["outside"]} and statuses[-1] == 0


def test_without_a_compiler_an_fmu_has_sources_that_compile_cleanly(tmp_path, monkeypatch):
    loop = SERVO.replace(inputs=[f"<&{HOSTILE}\x01 [\x02]"])
    governor = ScalarGovernor(maximal_admissible_set(loop, "abs(x1) <= 1"))
    with monkeypatch.context() as patch, pytest.warns(OptctlWarning, match="no binary"):
        patch.setenv("PATH", "")
        patch.delenv("CC", raising=False)
        path = export_fmu(governor, tmp_path / "a.fmu", precision="float")
    assert validate_fmu(str(path)) == []
    assert fmpy.supported_platforms(path) == ["c-code"]
    zipfile.ZipFile(path).extractall(tmp_path)
    listed = fmpy.read_model_description(path).buildConfigurations[0].sourceFileSets[0].sourceFiles
    headers = Path(fmpy.__file__).parent / "c-code"
    command = ["gcc", *STRICT.split(), f"-I{headers}", "-c", *listed]
    subprocess.run(command, cwd=tmp_path / "sources", check=True)


def test_fmpy_simulates_an_fmu_at_its_sample_time(tmp_path):
    governor = GOVERNORS["scalar"]()
    path = export_fmu(governor, tmp_path / "a.fmu")
    run = fmpy.simulate_fmu(path, stop_time=1.0, start_values={"r.r": 0.8})
    assert_array_equal(run["u.r"], [0, *(governor.step(0.8, [0, 0])[0] for _ in range(10))])


def test_a_status_of_another_controller_does_not_reach_an_fmu(tmp_path, monkeypatch):
    controller = EXPORTED["lqg"]()
    first = export_fmu(controller, tmp_path / "a.fmu").read_bytes()
    monkeypatch.setattr("optctl.export._fmu.STATUSES", [*STATUSES, "warming up"])
    assert export_fmu(controller, tmp_path / "b.fmu").read_bytes() == first


def test_what_is_no_fmu_is_refused(tmp_path):
    with pytest.raises(InputError, match="for a table, use export_c"):
        export_fmu(SetpointTable("a", {"a": [0, 1], "b": [0, 1]}), tmp_path / "a.fmu")
    with pytest.raises(InputError, match=r"end its name in \.fmu"):
        export_fmu(CONTROLLERS["p"](), tmp_path / "a.zip")
    assert not list(tmp_path.iterdir())
