import json
from pathlib import Path

import pytest

from optctl import InputError, read_design
from optctl.offline import Case
from optctl.studies import Trials, compare, find_target, verify

LAG = """# A level, whose limit is the rim.
[system]
dt = 1.0
A = 0.5
B = 0.5
inputs = ["r"]
states = ["level"]
outputs = ["level"]

[governor]
limits = ["level <= 1", { text = "level >= -9", name = "floor" }]  # both matter

[demands]
r = [0, 2]
"""
WRONG = LAG + '[uncertainty]\ngain = "10%"\nnoise = { level = 0.001 }\n'
TANK = """[system]
dt = 0.5
inputs = ["r"]
derivatives = { level = "k * r - level" }
parameters = { k = 1.0 }
operating_point = { r = 0.5 }
VALID

[governor]
limits = ["level <= 2"]

[demands]
r = [0, 1]

[uncertainty]
parameters = { k = "10%" }
delay = [0, 0.5]
"""
QUICK = ("--runs", 20, "--jobs", 1)


def verified(optctl, text, *options, code):
    Path("a.toml").write_text(text)
    return json.loads(optctl("verify", "a.toml", *QUICK, "--json", *options, code=code).out)


def test_the_nominal_plant_holds_and_the_verdict_says_what_it_assumed(optctl):
    Path("a.toml").write_text(LAG.partition("[demands]")[0])
    text = optctl("verify", "a.toml", *QUICK).out
    for words in ("design holds", "Only the nominal plant", "r from -9 to 1", "at most 14 %"):
        assert words in text
    assert "Proved, for the linear model" in text


def test_a_wrong_gain_breaks_the_limit_and_compare_replays_it(optctl):
    found = verified(optctl, WRONG, "--out", "out", code=3)
    kept, worst = found["limits"]["level <= 1"], found["worst_run"]
    assert not found["holds"]
    assert 0 < kept["broken_runs"] <= found["runs"]
    assert kept["worst_margin"] == pytest.approx(1 - 1.1 * 0.99)  # the set ends 1 % early
    assert list(kept["influences"]) == ["gain of r"]
    assert len(worst["profile"]["time"]) == 2
    replay = json.loads(optctl("compare", "out/worst.toml", "--strict", "--json", code=3).out)
    assert replay["results"]["scalar"]["limits"]["level <= 1"]["worst_margin"] == worst["margin"]
    assert "does not hold" in Path("out/report.html").read_text("utf-8")


def test_a_tolerance_forgives(optctl):
    text = WRONG.replace('"level <= 1"', '{ text = "level <= 1", tolerance = 0.25 }')
    assert verified(optctl, text, "--out", "out", code=0)["holds"]
    optctl("compare", "out/worst.toml", "--strict")


def test_a_calibration_writes_margins_into_a_copy_of_the_file(optctl):
    Path("log.csv").write_text("time [s],r\n0,0\n5,2\n40,2\n")
    text = WRONG + '[profiles.log]\nfile = "log.csv"\n'
    found = verified(optctl, text, "--calibrate", "--out", "out", code=0)["calibration"]
    cost = found["tracking_error_percent"]["log"]
    assert cost["after"] > cost["before"]
    written = Path("out/design.toml").read_text("utf-8")
    assert "# both matter" in written
    rim, floor = read_design("out/design.toml").limits
    assert (rim.margin, floor.margin) == (found["margins"]["level <= 1"], 0)
    assert rim.margin == pytest.approx(1.25 * 0.082, abs=0.01)
    optctl("verify", "out/design.toml", *QUICK, "--seed", 5000)
    refused = optctl("verify", "out/design.toml", "--calibrate", "--out", "out", code=2)
    assert "would overwrite" in refused.err


def test_a_run_that_stops_counts_and_no_margin_is_offered(optctl):
    text = TANK.replace("VALID", 'valid = ["level < 1.05"]')
    found = verified(optctl, text, "--calibrate", "--out", "out", code=3)
    assert found["limits"]["level <= 2"]["broken_runs"] == 0
    assert "level < 1.05" in found["faults"]["stopped"]["first"]
    assert "stopped" in found["calibration"]["obstacle"]
    assert not Path("out/design.toml").exists()
    optctl("compare", "out/worst.toml", "--strict", code=3)


def test_a_governor_that_locks_counts(optctl):
    # On this plant a high level keeps r from falling, which keeps the level high.
    text = LAG.replace('"level <= 1"', '{ text = "level - r <= 1", tolerance = 99 }, "r <= 2"')
    found = verified(optctl, text + "[uncertainty]\ngain = [3, 4]\n", code=3)
    assert "after its demand went back to 0" in found["faults"]["locked"]["first"]


def test_a_cluster_gives_the_same_verdict(tmp_path):
    distributed = pytest.importorskip("distributed")
    (path := tmp_path / "a.toml").write_text(WRONG)
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        there = verify(path, runs=10, scheduler=cluster.scheduler_address)
    assert there.metrics() == verify(path, runs=10, jobs=1).metrics()


def test_processes_give_the_same_verdict(tmp_path):
    (path := tmp_path / "a.toml").write_text(WRONG)
    assert verify(path, runs=10, jobs=2).metrics() == verify(path, runs=10, jobs=1).metrics()


def test_strict_leaves_out_the_baselines_and_the_span_is_that_of_the_demands(optctl):
    Path("a.toml").write_text(LAG + "[profiles.up]\ntime = [0, 50]\nvalues.r = 1.5\n")
    runs = json.loads(optctl("compare", "a.toml", "--strict", "--json").out)["results"]
    assert runs["none"]["limits"]["level <= 1"]["violated_percent"] > 0
    assert runs["scalar"]["tracking_error_percent"] == pytest.approx(25, abs=1)
    assert "states no sensor noise" in optctl("compare", "a.toml", "--noise", code=2).err


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LAG.partition("[governor]")[0], {}, "no limits"),
        (LAG, {"runs": 0}, "runs"),
        (LAG, {"runs": 10**7}, "pass the limit"),
        (LAG, {"kind": "none", "calibrate": True}, "not designed for the limits"),
        (LAG + "dwell = 1\nduration = 1e5", {}, "raise dwell"),
        (LAG + "[replay]\nvalues = { k = 1 }", {}, "replay.values"),
    ],
)
def test_bad_requests_are_refused(tmp_path, text, options, message):
    (path := tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        verify(path, **options)


def test_a_wrong_plant_starts_at_the_signals_that_trim_holds(tmp_path):
    text = TANK.replace("{ r = 0.5 }\nVALID", '{ level = 0.5 }\ntrim = ["level"]')
    (path := tmp_path / "a.toml").write_text(text + "[replay]\nvalues = { k = 2 }")
    run = compare(path).results["scalar"]
    assert run["level"][0] == pytest.approx(0.5)


@pytest.mark.parametrize(("name", "plain"), [("hybrid", "dmc"), ("fuel-processor", "lqg-governor")])
def test_a_robust_kind_holds_on_a_wrong_plant_where_the_plain_one_does_not(name, plain):
    target, trials = find_target(name), Trials(name, noise=True)
    values = target.space().random(3).values
    for kind in (plain, "robust"):
        figures = trials(Case(3, {**values, "kind": kind}))
        assert (min(figures[text] for text in target.limits) >= 0) == (kind == "robust")


def test_the_robust_air_path_keeps_the_hardest_run_that_a_search_has_found():
    trials = Trials("fuel-cell", noise=True)
    high = ("J", "V_sm", "R_cm")
    plant = {name: ends[name in high] for name, ends in trials.spread(0.1).items()}
    time = [0, 0.2, 2.9103, 6.5844, 8.5742, 11.1717, 12.984, 17.0412, 18.2983, 21.4668]
    current = [100, 300, 198.4, 300, 300, 197.54, 198.81, 203.27, 300, 30]
    steps = {"time": time, "values": {"I_st": current}, "duration": 25.0, "return": 5.0}
    case = Case(100, {**plant, "actuator delay": 0.01, "random steps": steps, "kind": "robust"})
    assert 0 < trials(case)["oer >= 1.8"] < 0.005
