"""A kind of one's own, from outside the package; and the kinds that optctl has."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optctl import DMC, MPC, PID, InputError, LinearSystem, Series, load, read_design, save
from optctl.files import read_table
from optctl.laws import register
from optctl.mpc import TubeMPC
from optctl.studies import find_target
from optctl.studies._compare import chosen_kinds

RULE = """
from optctl.governors import Governor, Rows, Rule
from optctl.laws import State, Vector, kernel, register


class EveryFew(Rule):
    period: int
    wait: State[int]

    @kernel
    def reset(self) -> None:
        self.wait = 0

    @kernel
    def choose(self, rows: Rows, r: Vector) -> None:
        if self.wait == 0:
            rows.move(r)
        self.wait = (self.wait + 1) % self.period


@register("every-few", "governor")
class EveryFewGovernor(Governor):
    def __init__(self, admissible, period: int = 2, **options):
        super().__init__(admissible, **options)
        self.use(EveryFew(period=period))
"""
DESIGN = """
system = { dt = 1.0, A = 0.5, B = 0.5, inputs = ["r"], outputs = ["level"] }
governor = { kind = "every-few", period = 3, limits = ["abs(r - level) <= 1"] }
profiles.up = { time = [0, 3], values = { r = [0, 3] }, duration = 15 }
"""
MAIN = """
#include <stdio.h>
#include "governor.h"
int main(void) {
    governor_state state;
    double x[] = {0}, r[] = {3}, v[] = {0};
    governor_reset(&state);
    for (int k = 0; k < 7; k++) {
        governor_advance(&state, x, r, v);
        printf("%.9f ", v[0]);
        x[0] = (x[0] + v[0]) / 2;
    }
}
"""


def test_a_rule_in_one_file_of_another_package_reaches_every_command(tmp_path):
    (tmp_path / "mine.py").write_text(RULE)
    (tmp_path / "tank.toml").write_text(DESIGN)
    (tmp_path / "main.c").write_text(MAIN)
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[optctl.kinds]\nmine = mine\n")

    def run(*command):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        assert not done.returncode, done.stderr
        return done.stdout

    optctl = sys.executable, "-m", "optctl"
    runs = json.loads(run(*optctl, "compare", "tank.toml", "--json", "--out", "out"))
    assert "every-few" in json.dumps(runs)
    expected = [1, 1, 1, 1.875, 1.875, 1.875, 2.75]  # the level plus 1, at every third sample
    traces = read_table(tmp_path / "out" / "every-few.csv")
    assert_allclose(traces["r"][3:10], expected)
    run(*optctl, "design", "tank.toml", "--out", "g.json", "--c", ".")
    settings = run(sys.executable, "-c", "import optctl; print(optctl.load('g.json').settings)")
    assert b"'period': 3" in settings
    run("gcc", "main.c", "governor.c", "-o", "main")
    assert_allclose(np.array(run("./main").split(), float), expected)
    with pytest.raises(InputError, match="import its module first"):
        load(tmp_path / "g.json")


def test_a_name_is_checked_and_taken_once():
    with pytest.raises(InputError, match="will not do"):
        register("My Rule")
    with pytest.raises(InputError, match="exists already"):
        from optctl import ScalarGovernor

        register("scalar", "governor")(type("Other", (ScalarGovernor,), {"__module__": "other"}))


PLANT = LinearSystem([[0.9, 0.1], [0, 0.7]], [0, 0.3], [1, 0], dt=1.0, inputs="u", outputs="y")
TUNING = {"horizon": 6, "output_weight": np.array([2.0]), "move_weight": 0.1}


@pytest.mark.parametrize(
    "build",
    [
        lambda limits: MPC(PLANT, limits=limits, control_horizon=range(1, 4), **TUNING),
        lambda limits: MPC(PLANT, limits=limits, terminal_weight="lqr", form="sparse", **TUNING),
        lambda limits: DMC(PLANT, limits=limits, **TUNING),
        lambda limits: TubeMPC(
            PLANT, limits=limits, disturbance=([-0.01] * 2, [0.01] * 2), **TUNING
        ),
    ],
)
def test_a_predictive_controller_is_saved(tmp_path, build):
    original = build(iter(["abs(u) <= 1", "abs(y) <= 2"]))
    loaded = load(save(original, tmp_path / "mpc.json"))
    assert type(loaded) is type(original)
    for y in (0.0, 0.02, 0.05):
        sensed = np.full(len(original.ports.measurements), y)
        assert_array_equal(loaded.step(3.0, sensed), original.step(3.0, sensed))
    assert original.info.active


def test_a_saved_series_keeps_its_internal_outputs(tmp_path):
    parts = PID(1.0, dt=1.0, loops={"a": "w"}), PID(1.0, dt=1.0, loops={"b": "u"})
    assert load(save(Series(*parts, internal=["w"]), tmp_path / "s.json")).ports.outputs == ("u",)


SYSTEM = 'system = { dt = 1.0, A = 0.5, B = 0.5, inputs = ["u"], outputs = ["y"] }\n'


@pytest.mark.parametrize("name", ["extended", "extended-command"])
def test_both_names_of_the_extended_governor(tmp_path, name):
    path = tmp_path / "d.toml"
    path.write_text(SYSTEM + f'governor = {{ kind = "{name}", limits = ["abs(y) <= 1"] }}')
    assert type(read_design(path).build(name)).__name__ == "ExtendedCommandGovernor"
    assert chosen_kinds(find_target(path), [name]) == ["extended-command"]
    assert chosen_kinds(find_target("fuel-cell"), [name]) == ["extended"]


def test_every_option_of_mpc_is_a_key_of_the_file(tmp_path):
    path, head = tmp_path / "d.toml", "[mpc]\nhorizon = 3\noutput_weight = 1\nmove_weight = 1\n"
    path.write_text(SYSTEM + head + 'form = "sparse"\niterations = 99\nweigh_feedthrough = true')
    saved = save(read_design(path).build(), tmp_path / "m.json").read_text()
    assert '"form": "sparse"' in saved and '"iterations": 99' in saved
    path.write_text(SYSTEM + head + 'iterations = "many"')
    with pytest.raises(InputError, match="mpc.iterations must be a whole number"):
        read_design(path)
