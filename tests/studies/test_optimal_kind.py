"""The kind `optimal` of the bundled targets."""

import json
from pathlib import Path

import numpy as np
import pytest

from optctl import InfeasibleError, InputError, Profile, SolverError, simulate
from optctl.offline import Case
from optctl.offline.bound import _nlp
from optctl.studies import TARGETS, Trials, compare, find_target, target_cost, verify


def step(column, before, after, duration=2.0):
    return Profile.steps([0, 1], {column: [before, after]}, duration=duration)


@pytest.mark.parametrize(
    ("name", "rival", "profile", "limit", "tracked"),
    [
        ("fuel-cell", "command", step("current", 100, 180), "v_cm <= 150", "P_net"),
        ("hybrid", "dmc", step("I_des", 200, 240, 4.0), "I_fc <= 215", "oer"),
        ("fuel-processor", "lqg-governor", step("current", 158, 208), "u_valve <= 45", "I_st"),
        ("gas-conditioning", "slowed", step("p", 2.0, 2.5, 4.0), "p <= 2.3", "p"),
    ],
)
def test_the_optimum_keeps_an_added_limit_and_beats_a_controller(
    name, rival, profile, limit, tracked, tmp_path
):
    comparison = compare(name, profile, kinds=[rival, "optimal"], limits=limit)
    (other, best), plant = comparison.results.values(), find_target(name).plant()
    theirs, ours = json.loads(comparison.to_json())["results"].values()
    assert ours["tracking_error_percent"] < theirs["tracking_error_percent"]
    assert not any(kept["violated_percent"] for kept in ours["limits"].values())
    assert ours["limits"].keys() == theirs["limits"].keys()
    assert ours["preview"] and ours["step_us"]["worst"] is None
    assert np.array_equal(best.time, other.time)
    start, inputs = [other[x][0] for x in plant.states], {u: best[u] for u in plant.inputs}
    again = simulate(plant, None, inputs, dt=best.dt, initial=start)
    assert again[tracked] == pytest.approx(best[tracked])
    assert "has no feedback" in comparison.write(tmp_path).read_text("utf-8")


def test_the_optimum_has_the_units_of_the_other_runs_and_no_noise():
    comparison = compare("fuel-cell", step("current", 100, 110), kinds="optimal", noise=True)
    assert comparison.results["optimal"].units["P_net_demand"] == "kW"
    assert "it has no noise" in str(comparison)


def test_a_failure_of_the_solver_is_an_error(monkeypatch):
    demand = step("I_des", 200, 220)
    with pytest.raises(InfeasibleError, match="optimal has no answer: the start breaks"):
        compare("hybrid", demand, kinds="optimal", limits="SOC >= 0.65")
    monkeypatch.setitem(_nlp._SETTINGS, "max_iter", 1)
    with pytest.raises(SolverError, match="optimal has no answer: IPOPT did not converge"):
        compare("hybrid", demand, kinds="optimal")


def test_only_a_comparison_runs_it_and_only_on_request():
    for refused in (
        lambda: verify("hybrid", "optimal"),
        lambda: Trials("hybrid")(Case(0, {"kind": "optimal"})),
        lambda: target_cost(find_target("hybrid"), kinds=["dmc", "optimal"]),
    ):
        with pytest.raises(InputError, match="optimal is no controller"):
            refused()
    with pytest.raises(InputError, match="only the bundled targets"):
        compare(Path(__file__).parents[2] / "examples" / "servo.toml", kinds="optimal")
    for target in map(find_target, TARGETS):  # the designer offers `kinds`
        assert "optimal" not in (*target.kinds, *target.default_kinds)
