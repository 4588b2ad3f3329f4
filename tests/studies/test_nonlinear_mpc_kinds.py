"""The kind `nmpc` of each bundled target."""

import pytest

from optctl import Limit, Profile
from optctl.studies import find_target


def run(name, kind, profile, more=()):
    target = find_target(name)
    limits = [one if isinstance(one, Limit) else Limit(one) for one in (*target.limits, *more)]
    controller = target.controller(kind, limits, {})
    result = target.simulate(target.plant(), controller, profile, {"limits": limits})
    worst = min(kept.worst_margin for kept in result.margins().values())
    return result, worst, target.tracking_error(result)


def steps(name, column, levels, dwell):
    times = [0, *(0.2 + dwell * k for k in range(len(levels) - 1))]
    profile = Profile.steps(times, {column: levels}, duration=times[-1] + dwell)
    return find_target(name).adapt_profile(profile)


def test_the_air_path_follows_a_deep_drop_and_a_rise_better_than_the_cascade():
    """The first plan for the drop leads into surge, where the model is not defined."""
    profile = steps("fuel-cell", "I_st", [140, 30, 220], 2.0)
    result, worst, error = run("fuel-cell", "nmpc", profile)
    assert set(result.status) == {"ok"} and not result.stopped and worst > -1e-3
    assert error < run("fuel-cell", "cascade", profile)[2]


@pytest.mark.parametrize(
    ("name", "column", "levels", "dwell", "limit", "tolerance"),
    [
        ("fuel-cell", "I_st", [150, 260], 2.0, "P_net <= 45", 0.01),
        ("hybrid", "I_des", [200, 220], 3.0, "I_fc <= 192", 1e-3),
        ("fuel-processor", "I_st", [158, 208], 6.0, "utilization <= 0.9", 0.03),
        ("gas-conditioning", "p", [2.0, 2.5], 3.0, "p <= 2.3", 1e-3),
    ],
)
def test_an_added_limit_is_reached_and_kept(name, column, levels, dwell, limit, tolerance):
    result, worst, _ = run(name, "nmpc", steps(name, column, levels, dwell), [limit])
    assert not result.stopped and worst > -tolerance
    assert result.margins()[limit].worst_margin < tolerance


def test_a_start_far_from_the_operating_point_keeps_the_limit_on_the_first_ramp():
    result, worst, _ = run("fuel-cell", "nmpc", find_target("fuel-cell").profile("us06").first(11))
    assert result["oer"][:50] == pytest.approx(result["oer"][0], abs=1e-3)  # it stays at its rest
    assert worst > -1e-4
