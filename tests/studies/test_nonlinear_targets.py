"""`compare --prediction nonlinear` on the hybrid and the fuel processor, and its notes."""

from optctl import Profile
from optctl.studies import compare

BAND, RATE = "abs(SOC - 0.61) <= 0.05", "abs(rate(I_fc)) <= 10"


def conflicts(comparison):
    return [note for note in comparison.notes() if "keeps them together" in note]


def hybrid(limit, prediction):
    return compare("hybrid", "steps", kinds="governor", limits=[limit], prediction=prediction)


def test_the_hybrid_keeps_an_added_limit_and_names_the_one_that_gives_way():
    found = hybrid("I_fc <= 195", "nonlinear")
    assert 194 < found.results["governor"]["I_fc"].max() <= 195
    (note,) = conflicts(found)
    assert f"{BAND} gave way by" in note and note.endswith("I_fc <= 195 held.")


def test_a_slow_current_conflicts_with_the_band():
    found = hybrid(RATE, "linear")
    (note,) = conflicts(found)
    passed = -found.results["governor"].margins()[BAND].worst_margin
    assert f"{BAND} and {RATE} conflict" in note and f"{BAND} gave way by {passed:.3g}" in note
    assert "p_sm" not in note


def test_a_limit_that_is_broken_on_its_own_is_no_conflict():
    found = compare("hybrid", "steps", kinds=["unconstrained", "dmc", "governor"])
    assert all(run.margins()[BAND].worst_margin < 0 for run in found.results.values())
    assert not conflicts(found)


def test_the_fuel_processor_keeps_a_limit_that_has_no_sensor():
    step = Profile.steps([0, 0.2], {"I_st": [158, 208]}, duration=4)
    options = {"kinds": "lqg-governor", "limits": ["utilization <= 0.9"], "prediction": "nonlinear"}
    run = compare("fuel-processor", step, **options).results["lqg-governor"]
    assert min(kept.worst_margin for kept in run.margins().values()) >= 0
    assert run["utilization"].max() > 0.899 and run["I_st"][-1] == 208


def test_a_nonlinear_prediction_uses_all_of_a_slow_rate():
    drop = Profile.steps([0, 0.1], {"I_des": [201.76, 161.76]}, duration=1.5)
    found = compare("hybrid", drop, kinds="governor", limits=[RATE], prediction="nonlinear")
    assert found.results["governor"]["I_fc"][-1] < 190 - 0.99 * 10 * 1.4
    (note,) = conflicts(found)
    assert f"{BAND} gave way by" in note and note.endswith(f"{RATE} held.")
