"""A comparison says who saw ahead, and gives no percentage of a span that is zero."""

import json
from pathlib import Path

import pytest

from optctl.studies import compare, find_target

HEATER = """
[system]
dt = 1.0
A = 0.8
B = [[0.2, 0.2]]
inputs = ["u", "load"]
outputs = ["T [K]"]
disturbances = ["load"]

[controller]
kind = "pid"
gain = 0.5
integral_time = 4.0

[profiles.step]
time = [0, 20]
values = { T = [0.0, 1.0] }
duration = 50

[profiles.upset]
time = [0, 20]
values = { load = [0.0, 1.0] }
duration = 50

[governor]
limits = ["abs(u) <= 2"]

[mpc]
horizon = 10
output_weight = 1.0
move_weight = 1.0
"""


def written(text, folder=Path()):
    (folder / "heater.toml").write_text(text)
    return folder / "heater.toml"


@pytest.mark.parametrize(
    ("off", "ahead"), [("", {"mpc", "planning"}), ("[mpc]", {"planning"}), ("[governor]", {"mpc"})]
)
def test_a_preview_is_stated_and_a_section_can_turn_it_off(off, ahead, tmp_path):
    text = HEATER.replace(off, f"{off}\npreview = false") if off else HEATER
    comparison = compare(written(text, tmp_path), "step", kinds=["scalar", "planning", "mpc"])
    assert {kind for kind, run in comparison.metrics().items() if run["preview"]} == ahead
    assert {note.split()[0] for note in comparison.notes() if "preview = false" in note} == ahead
    assert (abs(comparison.results["mpc"]["u"][:20]).max() > 0.01) == ("mpc" in ahead)


def test_the_kinds_that_are_said_to_see_ahead_are_those_that_can(tmp_path):
    target = find_target(written(HEATER, tmp_path))
    able = {kind for kind in target.kinds if target.controller(kind, target.limits, {}).preview}
    assert able == set(target.previewed)


def test_a_run_that_only_regulates_has_its_error_in_its_own_unit(optctl):
    comparison = compare(written(HEATER), "upset")
    for kind, run in comparison.metrics().items():
        error = abs(comparison.results[kind]["T"])
        assert run["tracking_error_percent"] is None
        assert run["figures"]["mean error of T [K]"] == pytest.approx(error.mean())
        assert run["figures"]["largest error of T [K]"] == error.max() > 0.01
    assert "No demand changes" in str(comparison)

    both = ["--profile", "upset", "--profile", "step", "--governor", "mpc", "--jobs", 1]
    printed = optctl("sweep", "heater.toml", *both, "--out", "out")
    assert "mpc had a preview" in printed.out
    upset, step = (p["means"] for p in json.loads(Path("out/summary.json").read_text())["points"])
    assert upset["tracking error [%]"] is None
    assert upset["mean error of T [K]"] > 0
    assert step["tracking error [%]"] > 0
