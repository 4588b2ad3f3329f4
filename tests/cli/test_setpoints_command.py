import csv

import numpy as np
import pytest

from optctl.files import read_setpoints
from optctl.plants import FuelCell

REACTOR = """
[system]
dt = 0.1
inputs = ["flow", "k"]
states = ["a", "b"]
outputs = ["b"]
derivatives = { a = "flow * (1 - a) - k * a", b = "k * a - (flow + 0.5) * b" }
operating_point = { a = 0.5, b = 0.33, flow = 1, k = 1 }
"""


def write_rig(path, header="load [A],p [bar],Efficiency"):
    load, p = np.random.default_rng(0).uniform([20, 1], [300, 3], (60, 2)).T
    eta = 0.6 - 7e-4 * load - 0.05 * (p - 1.4 - load / 300) ** 2
    np.savetxt(path, np.c_[load, p, eta], "%.8f", ",", header=header, comments="")


def test_the_fuel_cell_table_its_plot_and_its_c(optctl, tmp_path):
    printed = optctl(
        "setpoints", "fuel-cell", "--out", "new/table.csv", "--c", "c", "--max-loss", "0.2"
    )
    rows = list(csv.DictReader((tmp_path / "new/table.csv").read_text().splitlines()))
    assert list(rows[0])[:2] == ["I_st [A]", "p_sm [bar]"]
    assert [rows[0]["I_st [A]"], rows[-1]["I_st [A]"]] == ["20", "300"]
    assert len(rows) < 8
    assert "Against each load's own optimum" in printed.out
    assert (tmp_path / "new/table.png").read_bytes().startswith(b"\x89PNG")
    assert "setpoints_lookup" in (tmp_path / "c/setpoints.h").read_text()


def test_options_change_the_fuel_cell_problem(optctl):
    options = "--schedule I_st=190:190:1 --free oer=1.5:3 --fix p_sm=2.2 --out t.csv"
    optctl("setpoints", "fuel-cell", *options.split())
    table = read_setpoints("t.csv")
    assert table["p_sm"] == pytest.approx(2.2)
    assert 1.7 < table["oer"][0] < 2.1


def test_measurements_need_no_options(optctl, tmp_path):
    write_rig(tmp_path / "rig.csv")
    optctl("setpoints", "rig.csv", "--out", "t.csv")
    table = read_setpoints("t.csv")
    np.testing.assert_allclose(table["p"], 1.4 + table["load"] / 300, atol=1e-3)


def test_a_design_file_with_equations(optctl, tmp_path):
    (tmp_path / "reactor.toml").write_text(REACTOR)
    assert "--free NAME=LOW:HIGH" in optctl("setpoints", "reactor.toml", code=2).err
    options = "--schedule k=1:4:1 --free flow=0.1:3 --maximize b --out t.csv"
    optctl("setpoints", "reactor.toml", *options.split())
    np.testing.assert_allclose(
        read_setpoints("t.csv")["flow"], np.sqrt([0.5, 1, 1.5, 2]), rtol=1e-6
    )


def test_a_map_over_a_signal_and_a_parameter(optctl, tmp_path):
    (tmp_path / "reactor.toml").write_text(
        REACTOR.replace("0.5) *", "k2) *") + "parameters = { k2 = 0.5 }"
    )
    options = "--schedule k=1:4:1 --schedule k2=0.5:2:0.5 --free flow=0.1:3 --maximize b --record a"
    options += " --limit b>=0.2 --monotonic flow/k2=rising --out t.csv --out t.xlsx --c c"
    printed = optctl("setpoints", "reactor.toml", *options.split()).out
    table = read_setpoints("t.csv")
    k, k2, met = table["k"], table["k2"], table["feasible"] > 0
    np.testing.assert_array_equal(met, k / (k**0.5 + k2**0.5) ** 2 >= 0.2)
    np.testing.assert_allclose(table["flow"][met], np.sqrt(k * k2)[met], rtol=1e-6)
    assert "1.309" in printed  # at k2 = 2, the least k that gives enough b
    assert "values[1]  a" in (tmp_path / "c/setpoints.h").read_text()
    assert (tmp_path / "t.xlsx").read_bytes().startswith(b"PK")
    assert (tmp_path / "t.png").exists()


def test_the_fuel_cell_over_ambient_pressure(optctl):
    options = "--schedule I_st=100:200:100 --schedule p_atm=71325:101325:30000 --exact --out t.csv"
    optctl("setpoints", "fuel-cell", *options.split())
    table = read_setpoints("t.csv")
    assert table.units["p_atm"] == "Pa"
    assert table(100, 101325)["p_sm"] == pytest.approx(1.59, abs=0.005)
    rest = FuelCell().trim(I_st=100, oer=2, u_om=0.7)
    for p_atm in np.linspace(101325, 71325, 11):
        high = FuelCell().with_parameters(p_atm=p_atm)
        rest = high.trim(I_st=100, oer=2, u_om=0.7, guess=rest)
    rest = high.trim(I_st=100, oer=2, p_sm=table(100, 71325)["p_sm"], guess=rest)
    assert rest["P_net"] == pytest.approx(table(100, 71325)["P_net"], rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fuelcell", "did you mean 'fuel-cell'"),
        ("fuel-processor", "no set-point problem of its own"),
        ("linear.toml", "linear model"),
        ("fuel-cell --objective power", "hydrogen or efficiency"),
        ("fuel-cell --limit psm<=2", "did you mean 'p_sm'"),
        ("fuel-cell --exact --slope p_sm=0.01", "no effect with --exact"),
        ("fuel-cell --slope p_sm=0,01", "point for decimals"),
        ("fuel-cell --schedule I_st=20:300:1e-9", "raise STEP"),
        ("fuel-cell --free u_om", "LOW:HIGH"),
        ("fuel-cell --plot map.doc", "no known format"),
        ("fuel-cell --skip 2", "is no table"),
        ("missing.csv", "cannot read"),
        ("rig.csv --out rig.csv", "would overwrite"),
        ("rig.csv --out table.xlsx", "would hold CSV"),
        ("fuel-cell --fix p_sm=2", "nothing to optimize"),
        ("rig.csv --objective hydrogen", "no column P_net"),
        ("rig.csv --reserve p=0.1", "needs a model"),
        ("rig.csv --fix oer=2", "unknown column 'oer'"),
        ("fuel-cell --schedule p_atm=0.7:1:0.1", "give it in Pa"),
        ("fuel-cell --slope p_sm/speed=1", "unknown load 'speed'"),
        ("fuel-cell --schedule I_st --schedule T", "give the breakpoints"),
        ("unnamed.csv", "--schedule NAME and --free NAME"),
    ],
)
def test_bad_input_gets_one_message(optctl, tmp_path, arguments, message):
    write_rig(tmp_path / "rig.csv")
    write_rig(tmp_path / "unnamed.csv", "a,b,efficiency")
    (tmp_path / "linear.toml").write_text("[system]\ndt = 1.0\nA = [[0.5]]\nB = [[1.0]]\n")
    error = optctl("setpoints", *arguments.split(), code=2).err
    assert message in error
    assert error.count("\n") == 1
