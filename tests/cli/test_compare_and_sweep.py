import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from optctl import Profile
from optctl.studies import compare


def test_the_table_has_every_figure_for_the_usual_kinds(optctl):
    lines = optctl("compare", "fuel-cell", "--profile", "steps").out.splitlines()
    assert any(line.split() == ["none", "load", "cascade", "command"] for line in lines)
    for words in ("worst margin", "in violation", "power error", "hydrogen", "median", "real time"):
        assert any(words in line for line in lines)


def test_json_and_files_agree(optctl, tmp_path):
    printed = optctl(
        "compare", "fuel-cell", "--profile", "low-load", "--governor", "none", "--governor",
        "cascade", "--json", "--out", tmp_path,
    )  # fmt: skip
    results = json.loads(printed.out)["results"]
    assert set(results["cascade"]) >= {"tracking_error_percent", "step_us", "times_real_time"}
    assert set(results["none"]["stopped"]) == {"time", "cause"}
    rows = list(csv.DictReader((tmp_path / "cascade.csv").read_text().splitlines()))
    assert next(iter(rows[0])) == "time [s]" and len(rows) == 1200
    margin = min(float(row["oer [-]"]) for row in rows) - 1.8
    assert results["cascade"]["limits"]["oer >= 1.8"]["worst_margin"] == pytest.approx(
        margin, abs=1e-9
    )
    page = (tmp_path / "report.html").read_text()
    assert page.count('<img alt="') == 1 and page.count("data-chart>") == 4


@pytest.mark.parametrize(
    ("header", "values", "current"),
    [
        ("current [A]", (100, 100), 100),
        ("speed [km/h]", (0, 0), 28),
        ("P_net [W]", (8000, 8000), 28),
    ],
)
def test_a_profile_may_be_a_file(optctl, tmp_path, header, values, current):
    path = tmp_path / "mine.csv"
    path.write_text(f"time [s],{header}\n0,{values[0]}\n2,{values[1]}\n")
    printed = optctl("compare", "fuel-cell", "--profile", path, "--governor", "load", "--json")
    used = json.loads(printed.out)["results"]["load"]["figures"]["hydrogen used [g]"]
    assert used == pytest.approx(2 * current * 381 * 2.016 / (2 * 96485), rel=0.02)


def test_text_stays_text_in_the_report(tmp_path):
    profile = Profile([0, 1], {"current": [99, 99]}, name="<script>$\\bad{$</script>")
    page = compare("fuel-cell", profile, kinds=["none"]).write(tmp_path).read_text()
    assert profile.name not in page and "&lt;script&gt;" in page


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("compare fuelcell", "did you mean 'fuel-cell'"),
        ("compare fuel-cell --profile us6", "did you mean 'us06'"),
        ("compare fuel-cell --profile missing.csv", "missing.csv"),
        ("compare fuel-cell --governor cascde", "did you mean 'cascade'"),
        ("compare fuel-cell --limit p_ms<=2", "did you mean 'p_sm'"),
        ("compare fuel-cell --limit oer<=1", "oer<=1"),
        ("compare hybrid --power-imc", "for fuel-cell alone"),
        ("compare fuel-cell --unit speed=mph", "the profile is no table"),
        ("study --out report", "needs the name of a study"),
        ("sweep fuel-cell --profile steps --dt 1", "the profile is no table"),
        ("sweep fuel-cell --vary 200%", "no percentage"),
        ("sweep fuel-cell --vary 10", "no percentage"),
        ("sweep fuel-cell --vary J=1", "NAME=LOW:HIGH"),
        ("sweep fuel-cell --grid tau=1 --grid tau=2", "gives tau twice"),
        ("sweep fuel-cell --calibrate --replay 1", "only one of"),
        ("sweep fuel-cell --confirm 5", "goes with --calibrate"),
        ("sweep fuel-cell --governor load --limit oer<=1 --samples 2 --jobs 1", "every run failed"),
        ("study air-path-rgb", "did you mean 'air-path-rga'"),
        ("sweep fuel-cell --vary j=5%", "did you mean 'J'"),
        ("sweep fuel-cell --vary J=a:b", "write --vary"),
        ("sweep fuel-cell --grid tua=1,2", "did you mean 'tau'"),
        ("sweep fuel-cell --calibrate", "one controller"),
        ("sweep fuel-cell --samples 9999999", "limit of 1,000,000"),
    ],
)
def test_bad_input_gets_one_message_and_exit_2(optctl, arguments, words):
    printed = optctl(*arguments.split(), code=2)
    assert printed.out == "" and printed.err.count("\n") == 1 and words in printed.err


def test_help_lists_signals_with_their_units(optctl):
    text = " ".join(optctl("compare", "--help").out.split())
    assert all(words in text for words in ("p_sm [bar]", "low-load", "Target gas-conditioning"))


def test_import_and_help_load_no_heavy_library():
    script = (
        "import sys, optctl.cli\n"
        "try: optctl.cli.main(['--help'])\n"
        "finally: print({'casadi', 'cvxpy', 'numba', 'polytope', 'matplotlib'} & set(sys.modules))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "compare" in printed.stdout and printed.stdout.endswith("set()\n")


SWEEP = "sweep fuel-cell --governor cascade --profile steps --duration 3 --noise --jobs 1".split()


def test_a_sweep_extends_reports_and_replays_its_worst_seed(optctl, tmp_path):
    optctl(*SWEEP, "--samples", 2, "--out", tmp_path)
    (point,) = json.loads(optctl(*SWEEP, "--samples", 4, "--out", tmp_path, "--json").out)["points"]
    assert len((tmp_path / "runs.jsonl").read_text().splitlines()) == 1 + point["runs"] == 5
    assert "image/png" in (tmp_path / "report.html").read_text()
    worst = point["limits"]["oer >= 1.8"]["worst_cases"][0]
    (replay,) = json.loads(optctl(*SWEEP, "--replay", worst["seed"], "--json").out)["replays"]
    assert replay["results"]["cascade"]["limits"]["oer >= 1.8"]["worst_margin"] == worst["margin"]
    assert "differs in: delay" in optctl(*SWEEP, "--delay", 0.01, "--out", tmp_path, code=2).err


def test_calibration_gives_a_margin_that_holds(optctl):
    found = json.loads(optctl(*SWEEP, "--calibrate", "--samples", 6, "--confirm", 2, "--json").out)
    assert found["margins"]["oer >= 1.8"] > 0 and found["worst"]["oer >= 1.8"] >= 0


def test_a_named_range_replaces_the_bare_percentage_that_follows_it(optctl):
    printed = optctl(*SWEEP, "--vary", "J=5e-5:5e-5", "--vary", "10%", "--replay", 0, "--json")
    values = json.loads(printed.out)["replays"][0]["values"]
    assert values["J"] == 5e-5 and "V_sm" in values


def test_table_options_go_to_the_setpoints_under_a_bundled_profile(optctl, tmp_path):
    (tmp_path / "mine.csv").write_text("load [A],p [kPa]\n20,110\n300,220\n")
    (tmp_path / "usual.csv").write_text("I_st [A],p_sm [bar]\n20,1.1\n300,2.2\n")
    command = "compare fuel-cell --profile steps --governor load --json --setpoints".split()
    mine = optctl(*command, "mine.csv", "--column", "I_st=1", "--column", "p_sm=2")
    errors = [
        json.loads(printed.out)["results"]["load"]["tracking_error_percent"]
        for printed in (mine, optctl(*command, "usual.csv"))
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_the_target_cost_runs_each_controller_as_c(optctl):
    path = Path(__file__).parents[2] / "examples" / "position_loop.toml"
    asked = ["compare", path, "--governor", "none", "--governor", "scalar", "--json"]
    python, in_c = (
        json.loads(optctl(*asked, *more).out)["results"] for more in ([], ["--target-cost"])
    )
    error, cost = in_c["scalar"]["tracking_error_percent"], in_c["scalar"]["target_cost"]
    assert error == pytest.approx(python["scalar"]["tracking_error_percent"], rel=1e-3)
    # The margin for rounding shows that it was the C in float that ran.
    assert all(kept["worst_margin"] > 1e-8 for kept in in_c["scalar"]["limits"].values())
    assert 0 < cost["median_step_us"] <= cost["worst_step_us"]
    assert 500 < cost["ram_bytes"] < cost["flash_bytes"] < 5000
    assert in_c["none"]["target_cost"] == {}
    assert "flash [kB]" in optctl(*asked[:-1], "--target-cost").out
    assert "no controller" in optctl(*asked[:4], "--target-cost", code=2).err
