import numpy as np
import pytest
from scipy.stats import binomtest

from optctl.offline import Case
from optctl.offline.verification import STEPS, Campaign, Space, Tally, Tried, open_runner, shrink

PLANT = dict.fromkeys("abcd", (0.0, 1.0))
SPACE = Space(PLANT, {"r": (0.0, 1.0)}, {"r": 0.5}, (1.0, 10.0), 50.0, 10.0)


def attack(run, runs, calibrate=False, **options):
    with open_runner(run, **{"jobs": 1, **options}) as runner:
        campaign = Campaign(runner, SPACE, {"y": 0.0})
        return campaign.calibrate(runs) if calibrate else campaign.attack(runs, {})


def test_the_bound_covers_a_known_chance_as_often_as_it_claims():
    chance, covered = 0.1, []
    for first in range(0, 4000, 40):
        tally = Tally({"y": 0.0})
        for seed in range(first, first + 40):
            case = SPACE.random(seed)
            tally.add(Tried(seed, "random", case, {"y": case.values["a"] - chance}))
        exact = binomtest(tally.bad["random"], 40, alternative="less").proportion_ci().high
        assert tally.risk(0.95) == pytest.approx(exact)
        covered.append(tally.risk(0.95) >= chance)
    assert 0.93 <= np.mean(covered) < 1


def test_the_search_finds_what_random_runs_miss_and_does_not_count_toward_the_bound():
    def run(case, margins):  # a ball of radius 0.08, whose volume is 2e-4
        return {"y": np.linalg.norm([case.values[name] - 0.3 for name in PLANT]) - 0.08}

    tally = attack(run, 100).tally
    assert (tally.bad["corners"], tally.bad["random"]) == (0, 0)
    assert not tally.holds
    assert tally.risk(0.95) == pytest.approx(1 - 0.05 ** (1 / 100))


def test_random_steps_keep_to_their_ranges():
    for steps in (SPACE.random(seed).values[STEPS] for seed in range(50)):
        gaps, levels = np.diff([*steps["time"], 50.0]), steps["values"]["r"]
        assert gaps[:-1].min() > 0.999
        assert gaps.max() < 10.001
        assert 0 <= min(levels) <= levels[0] == 0.5
        assert max(levels) <= 1


def test_a_run_shrinks_to_the_steps_that_matter():
    def run(case, margins):
        return {"y": 0.7 + np.diff(case.values[STEPS]["values"]["r"]).min(initial=0)}

    levels = [0.5, 0.2, 0.6, 0.4, 0.9, 0.1, 0.3, 0.7, 0.5]
    steps = {"time": list(range(9)), "values": {"r": levels}, "duration": 10, "return": 0}
    with open_runner(run, jobs=1) as runner:
        (worst,) = runner.tried([Case(0, {STEPS: steps})], {})
        small = shrink(worst, "y", lambda one: one.margin("y") < 0, lambda c: runner.tried(c, {}))
    assert small.case.values[STEPS]["values"]["r"] == [0.5, 0.9, 0.1]


def test_a_canceled_campaign_loses_no_run(tmp_path):
    calls = []

    def run(case, margins):
        calls.append(case)
        return {"y": case.values["a"] + case.values["b"]}

    def cancel(phase, done, total):
        if (phase, done) == ("search", 33):
            raise KeyboardInterrupt

    whole, needed = attack(run, 20).tally, len(calls)
    with pytest.raises(KeyboardInterrupt):
        attack(run, 20, path=tmp_path / "runs.jsonl", progress=cancel)
    assert attack(run, 20, path=tmp_path / "runs.jsonl").tally == whole
    assert len(calls) <= 2 * needed


def test_a_calibration_finds_the_margin_of_the_worst_plant_and_adds_a_reserve():
    def run(case, margins):  # a margin mends half its size, so 0.4 is the least
        return {"y": margins["y"] / 2 - 0.1 * (case.values["a"] + case.values["b"])}

    found = attack(run, 30, calibrate=True)
    assert found.tally.holds
    assert 0.5 <= found.margins["y"] <= 0.53
    assert (found.seeds, found.confidence) == (range(60, 90), 0.975)


def test_a_calibration_says_why_no_margin_helps():
    def run(case, margins):
        if margins["y"] > 0.5:
            raise ValueError("the set is empty")
        return {"y": margins["y"] - case.values["a"]}

    found = attack(run, 10, calibrate=True)
    assert not found.tally.holds
    assert "margin of 0.5 it is still passed by 0.5. With more" in found.obstacle
    assert "the set is empty" in found.obstacle


def test_a_fault_that_only_the_confirmation_meets_decides_the_verdict():
    def run(case, margins):
        return {"y": -1.0 if case.seed == 230 else 1.0}

    found = attack(run, 150, calibrate=True)
    assert not found.tally.holds
    assert "does not keep it" in found.obstacle


def test_margins_with_no_room_for_a_reserve_are_an_obstacle():
    def run(case, margins):
        if margins["y"] > 1.1:
            raise ValueError("the set is empty")
        return {"y": margins["y"] - case.values["a"]}

    found = attack(run, 10, calibrate=True)
    assert found.tally.broken["y"]
    assert "no room for a reserve" in found.obstacle


def test_the_worst_run_is_not_that_of_an_actuator_that_only_saturates():
    tally = Tally({"valve": 0.0, "y": 0.0})
    for i in range(30):
        tally.add(Tried(i, "random", Case(i, {}), {"valve": max(i - 9, 0), "y": 40.0 - i}))
    run, limit = tally.culprit()
    assert (run.number, limit) == (29, "y")


def test_margins_that_only_the_search_breaks_are_given_up_early():
    def run(case, margins):  # the corners, which have the first seeds, all hold
        return {"y": 3.7 - sum(case.values[name] for name in PLANT) * (case.seed >= 32)}

    with open_runner(run, jobs=1) as runner:
        whole = Campaign(runner, SPACE, {"y": 0.0}, 0).attack(1000, {})
        early = Campaign(runner, SPACE, {"y": 0.0}, 0).attack(1000, {}, gives_up=True)
    assert (len(whole.seeds), len(early.seeds)) == (1000, 250)
    assert early.tally.runs["search"] == whole.tally.runs["search"]
    assert early.tally.bad["search"] == early.tally.bad.total() > 0


def test_a_calibration_goes_past_a_margin_that_does_worse_than_a_smaller_one():
    def run(case, margins):
        return {"y": margins["y"] - (1.4 if margins["y"] > 1.1 else 1.0)}

    found = attack(run, 20, calibrate=True)
    assert found.tally.holds
    assert found.margins["y"] == pytest.approx(1.4 * 1.25, rel=0.05)


def test_a_margin_is_not_tiny_beside_the_spread_of_the_runs():
    found = attack(lambda case, m: {"y": m["y"] + 1 - 1e-6 - case.values["a"]}, 100, calibrate=True)
    assert found.margins["y"] == pytest.approx(0.05 * 0.5 * 1.25, rel=0.25)
