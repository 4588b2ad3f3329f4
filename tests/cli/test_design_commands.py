import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from optctl import load, read_design, read_table

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.toml"))
PROGRAM = r"""
#include <stdio.h>
#include "governor.h"
int main(void)
{
    const double inside[] = {0, 0}, outside[] = {0, 0.5}, r[] = {1};
    double v[] = {0};
    const int first = governor_step(inside, r, v);
    printf("%d %.17g ", first, v[0]);
    printf("%d", governor_step(outside, r, v));
    return 0;
}
"""
GCC = ["gcc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")


@needs_gcc
def test_from_init_to_a_running_c_program(optctl):
    optctl("init")
    assert "Verified" in optctl("design", "design.toml", "--out", "governor.json", "--c", "c").out
    Path("main.c").write_text(PROGRAM)
    subprocess.run([*GCC, "-Ic", "main.c", "c/governor.c", "-o", "main"], check=True)
    printed = subprocess.run(["./main"], capture_output=True, text=True, check=True).stdout
    expected = load("governor.json").step(1.0, [0.0, 0.0])[0]
    assert [float(word) for word in printed.split()] == pytest.approx([0, expected, 1], abs=1e-12)


def test_init_overwrites_nothing_and_its_file_compares(optctl):
    optctl("init", "mine.toml")
    assert "exists already" in optctl("init", "mine.toml", code=2).err
    results = json.loads(optctl("compare", "mine.toml", "--json").out)["results"]
    worst = {k: min(m["worst_margin"] for m in r["limits"].values()) for k, r in results.items()}
    assert worst["none"] < -0.5 < -1e-9 < worst["scalar"]


@needs_gcc
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_is_designed_saved_and_compiled(optctl, path):
    said = optctl("design", path, "--out", "governor.json", "--c", "c", "--precision", "float").err
    assert ("much for a microcontroller" in said) == (path.stem == "aircraft")
    subprocess.run([*GCC, "-fsyntax-only", *Path("c").glob("*.c")], check=True)
    loaded, built = load("governor.json"), read_design(path).build()
    r, y = np.ones(len(built.ports.references)), np.zeros(len(built.ports.measurements))
    assert loaded.step(r, y) == pytest.approx(built.step(r, y), rel=1e-12)
    assert Path("c/governor.h").is_file()


def test_an_mpc_is_saved_and_exported(optctl):
    (aircraft,) = (path for path in EXAMPLES if path.stem == "aircraft")
    arguments = ["design", aircraft, "--governor", "mpc", "--out", "mpc.json"]
    optctl(*arguments, "--c", "c")
    assert "controller_step" in Path("c/controller.h").read_text()
    expected = read_design(aircraft).build("mpc").step([0, 10], [0, 0])
    assert load("mpc.json").step([0, 10], [0, 0]) == pytest.approx(expected, abs=1e-9)


def test_design_refuses_options_that_would_do_harm_or_nothing(optctl):
    optctl("init")
    assert "would overwrite" in optctl("design", "design.toml", "--out", "design.toml", code=2).err
    Path("folder").mkdir()
    for out, words in (("folder", "is a folder"), ("design.toml/g.json", "is a file")):
        printed = optctl("design", "design.toml", "--out", out, code=2)
        assert printed.out == "" and words in printed.err
    assert "no uncertain parameters" in optctl("sweep", "design.toml", "--vary", "5%", code=2).err
    assert "go with --c" in optctl("design", "design.toml", "--prefix", "pump", code=2).err
    assert "cannot read" in optctl("design", "other.toml", code=2).err


def test_a_hostile_name_stays_text_in_the_report_and_the_csv(optctl):
    name = "=cmd|<script>alert(1)</script>$x_$"
    Path("hostile.toml").write_text(
        f'title = "{name}"\nsystem = {{ dt = 1, A = 0.5, B = 0.5, outputs = "{name}" }}\n'
        f'governor.limits = "abs(`{name}`) <= 1"'
    )
    optctl("compare", "hostile.toml", "--out", "out")
    report = Path("out/report.html").read_text("utf-8")
    assert name not in report
    assert "&lt;script&gt;" in report
    assert f",'{name}" in Path("out/scalar.csv").read_text()
    assert read_table("out/scalar.csv")[name].max() == pytest.approx(0.9)


def test_profile_shows_what_was_read(optctl):
    Path("cycle.txt").write_text("0\t0\n10\t36\n30\t36\n")
    assert "--unit speed=" in optctl("profile", "cycle.txt", code=2).err
    assert "needs a name and a value" in optctl("profile", "cycle.txt", "--unit", "mph", code=2).err
    units = ["--unit", "speed=km/h", "--unit", "time=s"]
    read = json.loads(optctl("profile", "cycle.txt", "--json", *units).out)
    assert (read["time"], read["columns"]) == ([0, 10, 30], {"speed": [0, 10, 10]})
    text = optctl("profile", "cycle.txt", *units).out
    assert "3 rows from 0 to 30 s, 10 to 20 s apart" in text
    assert "0.250 km, at up to 36.0 km/h" in text


def test_a_name_is_printed_in_a_code_page_that_lacks_it(optctl, monkeypatch):
    Path("log.csv").write_text("time [s],R [\u03a9]\n0,1\n1,2\n", "utf-8")
    monkeypatch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    optctl("profile", "log.csv")
    stdout.flush()
    assert rb"R [\u03a9]" in stdout.buffer.getvalue()


@needs_gcc
def test_from_init_to_an_fmu(optctl):
    fmpy = pytest.importorskip("fmpy")
    optctl("init")
    assert ".fmu" in optctl("design", "design.toml", "--fmu", "pump.zip", code=2).err
    optctl("design", "design.toml", "--fmu", "pump.fmu", "--prefix", "pump", "--precision", "float")
    assert fmpy.read_model_description("pump.fmu").coSimulation.modelIdentifier == "pump"
    assert fmpy.platform in fmpy.supported_platforms("pump.fmu")


def test_a_budget_of_flash_shrinks_what_is_saved_and_states_the_cost(optctl):
    path = EXAMPLES[0].with_name("position_loop.toml")
    printed = optctl("design", path, "--out", "g.json", "--c", "c", "--flash", 3.5).out
    rows, all_rows = len(load("g.json").admissible.h), len(read_design(path).build().admissible.h)
    assert rows < all_rows
    assert f"keeps {rows} of its {all_rows} rows" in printed
    assert "the tracking error goes from" in printed
    assert "about 3.5 kB of flash" in printed
