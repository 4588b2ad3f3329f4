"""A verdict's figures in plain words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from optctl._core.arrays import count
from optctl.offline.verification import RESERVE
from optctl.report import TextTable

from ._study import shown, shown_margin

Figures = Mapping[str, Any]
_PHASES = {
    "corners": "at the corners",
    "random": "at random",
    "search": "in a search for the worst",
}


def verdict_blocks(found: Figures) -> list[str | TextTable]:
    """Return the paragraphs and tables for `Verdict.metrics`."""
    faults = [
        f"{count(fault['runs'], 'run')} {name}. The first: {fault['first']}."
        for name, fault in found["faults"].items()
    ]
    return [
        _tried(found),
        _limits(found["limits"]),
        *faults,
        _worst_run(found),
        *(_calibration(found) if "calibration" in found else ()),
        _proved(found["proved"]),
        _chance(found),
        *_conditions(found["conditions"]),
    ]


def _tried(found: Figures) -> str:
    phases = [
        f"{phase['runs']:,} {_PHASES[name]}"
        + f" ({phase['bad_runs']:,} bad)" * (not found["holds"])
        for name, phase in found["phases"].items()
    ]
    meaning = "None broke a limit, stopped, failed or locked."
    if not found["holds"]:
        meaning = "A bad run breaks a limit, stops, fails or locks."
    return f"Tried {found['runs']:,} runs: {', '.join(phases)}. {meaning}"


def _limits(limits: Figures) -> TextTable:
    rows, flagged = [], set()
    for i, (text, kept) in enumerate(limits.items()):
        label = text if kept["name"] == text else f"{kept['name']}: {text}"
        label += f" (tolerance {kept['tolerance']:g})" * bool(kept["tolerance"])
        margins = (kept["worst_margin"], kept["median_margin"])
        cells = ["" if margin is None else shown_margin(margin) for margin in margins]
        worse = [f"{'low' if r > 0 else 'high'} {name}" for name, r in kept["influences"].items()]
        rows.append([label, *cells, f"{kept['broken_runs']:,}", ", ".join(worse[:2])])
        flagged |= {(i, j) for j in (1, 3) if kept["broken_runs"]}
    header = ["limit", "worst margin", "median", "runs that break it", "made worse most by"]
    return TextTable(header, rows, frozenset(flagged), (0, 4))


def _worst_run(found: Figures) -> str:
    run = found["worst_run"]
    profile, cause = run["profile"], run["cause"]
    if isinstance(profile, str):
        demand = f"follows the profile {profile}"
    else:
        steps = count(len(profile["time"]) - 1, "step")
        demand = f"has {steps}" if found["holds"] else f"was shrunk to {steps}"
    values = ", ".join(f"{name} = {shown(value)}" for name, value in run["values"].items())
    if run["margin"] is None:
        outcome = f"It {cause}."
    else:
        outcome = f"Its margin to {cause} is {shown_margin(run['margin'])}, at {run['time']:.4g} s."
    text = f"The worst run {demand}, on {f'a plant with {values}' if values else 'the model'}. "
    if not found["holds"] and run["time"] == 0:
        outcome += " So this plant is past the limit as it starts, which no margin can mend."
    return text + outcome


def _calibration(found: Figures) -> Iterator[str | TextTable]:
    calibration = found["calibration"]
    if calibration["obstacle"]:
        yield f"No margin helps: {calibration['obstacle']}."
    if not any(calibration["margins"].values()):
        yield from ["The limits need no further margin."] * found["holds"]
        return
    yield f"The runs had these further margins, each with a reserve of {RESERVE:.0%} or more:"
    rows = [[name, shown(margin)] for name, margin in calibration["margins"].items()]
    yield TextTable(["limit", "margin added"], rows)
    yield "What they cost in tracking error, on the nominal plant:"
    rows = [
        [name, *(shown(error, 3) or "none" for error in errors.values())]
        for name, errors in calibration["tracking_error_percent"].items()
    ]
    yield TextTable(["profile", "without [%]", "with [%]"], rows)


def _proved(limits: list[str]) -> str:
    if not limits:
        return "Proved: nothing, since this controller has no admissible set. It was only tried."
    return (
        "Proved, for the linear model with its true state known: from a start inside the "
        f"governor's set, no demand breaks {'; '.join(limits)}. All else was only tried."
    )


def _chance(found: Figures) -> str:
    random, (first, last) = found["phases"]["random"], found["seeds"]
    if found["risk"] > 0.5:
        return "Too many random runs were bad, or too few were done, for a useful bound. They had:"
    percent = 100 * found["risk"]
    decimals = 1 - math.floor(math.log10(percent))
    text = (
        f"With {100 * found['confidence']:g} % confidence, the chance that one more random run is "
        f"bad is at most {math.ceil(percent * 10**decimals) / 10**decimals:g} %. That rests on the "
        f"{count(random['runs'], 'random run')} alone (seeds {first} to {last}), and holds only "
        "under these conditions:"
    )
    if not (found["holds"] or random["bad_runs"]):
        text = f"The fault is rare, and no random run met it. {text}"
    return text


def _conditions(given: Figures) -> Iterator[str]:
    def listed(ranges: Mapping[str, tuple[float, float]]) -> str:
        return "; ".join(
            f"{name} from {shown(low)} to {shown(high)}" if low < high else f"{name} {shown(low)}"
            for name, (low, high) in ranges.items()
        )

    noises = [f"{shown(size)} on {name}" for name, size in given["noise"].items()]
    noises += [f"{shown(100 * size)} % on {k}" for k, size in given["relative_noise"].items()]
    if given["plant"]:
        yield f"- Plants, drawn uniformly: {listed(given['plant'])}."
    else:
        yield "- Only the nominal plant was tried; [uncertainty] can say how wrong it may be."
    yield f"- White sensor noise: {', '.join(noises)}." if noises else "- No sensor noise."
    if unread := given["noise_not_read"]:
        yield f"- The controller does not read {', '.join(unread)}, so that noise had no effect."
    if given["demands"]:
        source = (
            "" if given["demands_stated"] else ", from the limits at rest for want of [demands]"
        )
        low, high = given["dwell"]
        yield (
            f"- Demands{source}: {listed(given['demands'])}. They step every {shown(low)} to "
            f"{shown(high)} s for {given['duration']:g} s, and then return to their start for "
            f"{given['return']:g} s."
        )
    if share := given["profile_share"]:
        yield f"- {100 * share:g} % of the runs follow a profile: {', '.join(given['profiles'])}."
    if given["preview"]:
        yield "- The controller saw the demands ahead."
