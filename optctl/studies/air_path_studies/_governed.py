"""Variants of the governed air path: the limit's form, no throttle, and a loop on the power."""

from collections.abc import Iterator, Mapping
from typing import Any

from optctl import Limit, Profile
from optctl.simulation import Result
from optctl.studies import Finding, Findings, overlay

from ..air_path import FuelCellTarget

_SHOWN_SECONDS = 120.0


def _run(
    target: FuelCellTarget,
    kind: str,
    profile: Profile,
    *,
    linearize: bool = False,
    plant: Any = None,
) -> Result:
    limits = [Limit("oer >= 1.8", linearize=linearize)]
    controller = target.controller(kind, limits, {})
    return target.simulate(plant or target.plant(), controller, profile, {"limits": limits})


def _findings(
    title: str,
    summary: str,
    groups: Mapping[str, Mapping[str, Result]],
    signals: list[str],
    published: Mapping[str, Any] | None = None,
) -> Findings:
    """Return two figures for each run, and a plot for each group of runs."""
    rows = [
        Finding(
            f"{group}, {name}",
            {
                "lowest oer": run["oer"].min(),
                "power error [%]": FuelCellTarget().tracking_error(run),
            },
            (published or {}).get(f"{group}, {name}"),
            f"stopped at {run.stopped.time:g} s: {run.stopped.cause}" if run.stopped else "",
        )
        for group, runs in groups.items()
        for name, run in runs.items()
    ]

    def plots() -> Iterator[tuple[str, Any]]:
        for group, runs in groups.items():
            yield group, overlay(runs, signals)

    return Findings(title, summary, rows, plots)


def limit_form() -> Findings:
    """The limit on oer as a linearized ratio, against its linear form."""
    target = FuelCellTarget()
    groups = {
        f"{name}, {kind}": {
            "linear form": _run(target, kind, target.profile(name)),
            "linearized ratio": _run(target, kind, target.profile(name), linearize=True),
        }
        for name in ("steps", "low-load")
        for kind in ("load", "cascade")
    }
    return _findings(
        "The form of the limit on oer",
        "oer is oxygen supplied over oxygen used. Multiplied out, the limit is linear at every "
        "load. The ratio's tangent holds only near 190 A: at lower loads a step in current costs "
        "more oer than it predicts, so the governor lets too much through.",
        groups,
        ["oer", "I_st"],
    )


def two_stage() -> Findings:
    """The cascade without a throttle: two stages, flow and current."""
    fixed, throttled = FuelCellTarget(throttle=False), FuelCellTarget()

    def runs(name: str, seconds: float) -> dict[str, Result]:
        cases = {
            "no governor": (fixed, "none"),
            "load governor": (fixed, "load"),
            "two stages": (fixed, "cascade"),
            "three stages, with the throttle": (throttled, "cascade"),
        }
        return {
            case: _run(target, kind, target.profile(name).first(seconds))
            for case, (target, kind) in cases.items()
        }

    return _findings(
        "The cascade without a throttle",
        "With the fixed orifice one IMC loop holds the flow, and the pressure follows. The cascade "
        "then has two stages: it asks for more flow, and holds back the current only as far as it "
        "must. It keeps the limit as the load governor does, at a far smaller error in power. Each "
        "system's power is measured against its own steady curve.",
        {"steps": runs("steps", 30.0), "us06 to 120 s": runs("us06", _SHOWN_SECONDS)},
        ["oer", "P_net", "W_cp", "v_cm"],
    )


def power_loop() -> Findings:
    """An IMC on the net power, against the inverse of the steady power curve."""
    targets = {"power curve": FuelCellTarget(), "power IMC": FuelCellTarget(power_imc=True)}
    cycle = targets["power curve"].profile("us06")
    worn = targets["power curve"].plant().with_parameters(lam_v=11.0)
    cases = {
        "us06": (cycle, None),
        "drier stack, us06 to 120 s": (cycle.first(_SHOWN_SECONDS), worn),
    }
    return _findings(
        "The power IMC",
        "By default the current comes from the steady power curve. The power IMC measures the net "
        "power and corrects the current, ahead of the cascade. That makes up for the compressor's "
        "transients, and for a stack that has left its curve: here a membrane with a water content "
        "of 11 in place of 14. The published run has another vehicle and power scale.",
        {
            group: {name: _run(t, "cascade", profile, plant=plant) for name, t in targets.items()}
            for group, (profile, plant) in cases.items()
        },
        ["P_net", "I_st", "oer"],
        {"us06, power IMC": (1.74, 4.34)},
    )
