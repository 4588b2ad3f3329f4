import json
import tomllib
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.signal

from optctl import LinearSystem, Profile, load, read_design, simulate
from optctl.linear import frequency_response

TANK = """\
[system]  # our tank
dt = 2.0
inputs = ["inflow [l/s]"]
outputs = ["level [m]"]
derivatives = { level = "(inflow - valve * sqrt(level)) / area" }
parameters = { area = 3.0, valve = 0.4 }  # guesses
operating_point = { inflow = 1.0, level = 4.0 }

[governor]
limits = ["level <= 6"]
"""


def export(path="oven.csv", seed=0, denominator=(120, 1), drift=10.0):
    """Write a historian's export of an oven with a gain of 1.5 K/% and a dead time of 30 s."""
    rng = np.random.default_rng(seed)
    heater = np.repeat(rng.uniform(-10, 10, 20), 75)
    top, bottom, _ = scipy.signal.cont2discrete(([1.5], denominator), 5.0)
    heat = np.pad(scipy.signal.lfilter(top[0], bottom, heater), (6, 0))[:1500]
    readings = [
        f"{t:.2f}" for t in 180 + heat + np.linspace(0, drift, 1500) + rng.normal(0, 0.1, 1500)
    ]
    readings[200] = readings[201] = readings[900] = "Bad"
    lines = ["Timestamp;TIC-101.OP [%];TIC-101.PV [degC];Quality"]
    for k in [*range(500), 499, *range(500, 700), *range(760, 1500)]:
        stamp = datetime(2024, 3, 4, 22) + timedelta(seconds=5 * k)
        lines.append(f"{stamp:%Y-%m-%d %H:%M:%S};{40 + heater[k]:.2f};{readings[k]};Good")
    Path(path).write_text("\n".join(lines))
    return path


def tank_log():
    """Write the log of a tank with an area of 5 and a valve of 0.5."""
    inflow, levels = np.repeat([1.0, 1.2, 0.8, 1.1, 0.9, 1.0], 100), [4.0]
    for flow in inflow[:-1]:
        step = scipy.integrate.odeint(
            lambda h, _, q: (q - 0.5 * h**0.5) / 5, levels[-1], [0, 2], (flow,)
        )
        levels.append(step[1, 0])
    cells = [f"{h:.4f}" for h in levels + np.random.default_rng(0).normal(0, 0.01, 600)]
    cells[50], cells[250] = "I/O Timeout", "99"
    rows = (f"{2 * k},{inflow[k]},{cells[k]}" for k in [*range(290), *range(310, 600)])
    Path("tank.csv").write_text("\n".join(["time [s],Inflow [l/s],Level [m]", *rows]))
    Path("tank.toml").write_text(TANK)


def test_a_historians_export(optctl):
    signals = "--input", "TIC-101.OP", "--output", "TIC-101.PV"
    found = json.loads(optctl("identify", export(), *signals, "--out", "model.json", "--json").out)
    assert found["delay"] == {"TIC-101.OP": pytest.approx(30, abs=2)}
    assert found["fit_percent"]["TIC-101.PV"] > 95
    assert found["drift"]["TIC-101.PV"] == pytest.approx(10, rel=0.02)
    assert "3 cells of TIC-101.PV without a number" in found["left_out"]
    model = load("model.json")
    assert (model.dt, model.dc_gain()) == (5, pytest.approx(1.5, rel=0.01))
    assert Path("model.png").read_bytes().startswith(b"\x89PNG")


def test_two_files_with_columns_by_number(optctl):
    files = export("a.csv"), export("b.csv", seed=1, drift=-3)
    options = "--delay", "2=30", "--sample-time", 10, "--form", "first-order"
    printed = optctl("identify", "--input", 2, "--output", 3, *files, *options)
    assert "first-order, with 1 state and a step of 10 s" in printed.out
    (row,) = (line.split() for line in printed.out.splitlines() if "+/-" in line)
    assert [float(row[k]) for k in (4, 7, 10)] == pytest.approx([1.5, 30, 120], rel=0.01)
    assert "Left out:" in printed.out and "add --out" in printed.err


def test_several_names_after_one_flag(optctl):
    u = np.random.default_rng(0).normal(size=(300, 2))
    y = scipy.signal.lfilter([0, 0.5], [1, -0.5], u @ [2, -1])
    np.savetxt("log.csv", np.column_stack([u, y]), delimiter=",", header="a,b,y", comments="")
    optctl(
        "identify", "log.csv", "--dt", 1, "--input", "a", "b", "--output", "y", "--out", "m.json"
    )
    np.testing.assert_allclose(load("m.json").dc_gain(), [[2, -1]], rtol=1e-5)


def test_the_parameters_of_a_design_file(optctl):
    tank_log()
    printed = optctl("identify", "tank.csv", "--fit", "tank.toml", "--out", "tank.json", "--json")
    found = json.loads(printed.out)
    assert found["parameters"] == pytest.approx({"area": 5, "valve": 0.5}, rel=0.01)
    assert found["noise"]["level"] == pytest.approx(0.01, rel=0.15)
    assert "1 spike in level" in found["left_out"]
    assert load("tank.json").dc_gain() == pytest.approx(2 / 0.5**2, rel=0.01)


def test_the_written_design_keeps_its_limit_on_the_plant_that_made_the_log(optctl):
    limit = "`TIC-101.PV` <= 190"
    signals = "--input", 2, "--output", 3
    optctl("identify", export(), *signals, "--write-design", "oven.toml", "--limit", limit)
    file = tomllib.loads(Path("oven.toml").read_text())
    assert file["uncertainty"]["noise"] == {"TIC-101.PV": pytest.approx(0.1, rel=0.1)}
    assert file["uncertainty"].keys() == {"gain", "time_scale", "dead_time", "noise"}
    low, high = file["uncertainty"]["dead_time"]["TIC-101.OP"]
    assert 29 < low < 30 < high < 31
    assert file["demands"] == {"TIC-101.OP": pytest.approx([30, 49], abs=1)}
    optctl("compare", "oven.toml")
    optctl("design", "oven.toml", "--c", "c")
    names = {"inputs": "TIC-101.OP", "outputs": "TIC-101.PV"}
    # The oven as it is at the end of the log, when it has drifted by 10 K.
    oven = LinearSystem.from_first_order(1.5, 120, 30, dt=5.0, **names).replace(u0=36, y0=184)
    demand = Profile.steps([0, 500], {"TIC-101.OP": [36, 49]}, duration=3000)
    heat = simulate(oven, read_design("oven.toml").build(), demand)["TIC-101.PV"]
    assert heat.max() < 190.1 and heat[-1] > 189.5


@pytest.mark.parametrize("options", [(), ("--order", 5), ("--form", "second-order")])
def test_the_written_design_has_the_saved_model(optctl, options):
    files = "--out", "model.json", "--write-design", "oven.toml"
    log = export(denominator=(3600, 60, 1))
    optctl("identify", log, "--input", 2, "--output", 3, *files, *options)
    saved, written = load("model.json"), read_design("oven.toml").model
    ours, theirs = (frequency_response(one, [0, 0.01, 0.03]).values for one in (written, saved))
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    np.testing.assert_allclose([written.u0, written.y0], [saved.u0, saved.y0], rtol=1e-6)


@pytest.mark.parametrize("pole", [1.0, 1.03])
def test_a_plant_that_needs_feedback_gets_an_mpc(optctl, pole):
    rng = np.random.default_rng(0)
    reference, level, rows = np.repeat(rng.uniform(-1, 1, 12), 100), 0.0, np.zeros((1200, 2))
    for k in range(1200):
        reading = level + rng.normal(0, 0.01)
        rows[k] = 50 + 2 * (reference[k] - reading), 3 + reading
        level = pole * level + 0.05 * (rows[k - 3, 0] - 50) * (k >= 3)
    np.savetxt("log.csv", rows, delimiter=",", header="valve,level", comments="")
    options = "--dt 1 --input valve --output level --write-design tank.toml".split()
    optctl("identify", "log.csv", *options, "--limit", "level <= 3.5")
    (run,) = json.loads(optctl("compare", "tank.toml", "--json").out)["results"].values()
    assert -0.05 < run["limits"]["level <= 3.5"]["worst_margin"] < 0.05


def test_a_fitted_copy_in_another_folder_finds_the_files_that_it_names(optctl):
    tank_log()
    with Path("tank.toml").open("a") as file:
        file.write('\n[profiles.logged]\nfile = "tank.csv"\n')
    optctl("identify", "tank.csv", "--fit", "tank.toml", "--write-design", "new/fitted.toml")
    assert "logged" in read_design("new/fitted.toml").profiles


def test_fitted_parameters_are_written_into_a_copy(optctl):
    tank_log()
    optctl("identify", "tank.csv", "--fit", "tank.toml", "--write-design", "fitted.toml")
    text = Path("fitted.toml").read_text()
    assert "# our tank" in text and "# guesses" in text
    assert read_design("fitted.toml").plant.parameter_values["area"] == pytest.approx(5, rel=0.01)
    low, high = tomllib.loads(text)["uncertainty"]["parameters"]["area"]
    assert 4.9 < low < 5 < high < 5.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "the log has time, Inflow, Level"),
        ("--input inflo --output level", "did you mean 'Inflow'"),
        ("--input 7 --output level", "no column 7"),
        ("--input 2 --output 3 --out tank.csv", "name it tank.json"),
        ("--input 2 --output 3 --delay Inflow=soon", "dead time in seconds"),
        ("--input 2 --output 3 --form quick", "unknown form"),
        ("--input 2 --output 3 --parameter area", "goes with --fit"),
        ("--fit tank.toml --order 2", "no effect with --fit"),
        ("--fit tank.toml --parameter aera", "did you mean 'area'"),
        ("--fit tank.toml --write-design tank.toml", "would overwrite"),
        ("--input 2 --output 3 --limit Level<=5", "goes with --write-design"),
        ("--input 2 --output 3 --write-design d.toml --limit levl<=5", "did you mean 'Level'"),
        ("tank.csv --fit tank.toml", "one test"),
    ],
)
def test_bad_options(optctl, options, message):
    tank_log()
    assert message in optctl("identify", "tank.csv", *options.split(), code=2).err


def test_the_operating_point_that_is_printed_is_the_models(optctl):
    printed = optctl("identify", export(), "--input", 2, "--output", 3, "--out", "model.json").out
    point = load("model.json").operating_point
    assert all(f"{name} = {point[name]:.5g}" in printed for name in ("TIC-101.OP", "TIC-101.PV"))
