import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.signal

from optctl import load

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
        ("tank.csv --fit tank.toml", "one test"),
    ],
)
def test_bad_options(optctl, options, message):
    tank_log()
    assert message in optctl("identify", "tank.csv", *options.split(), code=2).err
