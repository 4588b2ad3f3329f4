"""The hybrid under changes in demand."""

from optctl.simulation import Result
from optctl.studies import Finding, Findings, as_figures

from ._design import CHOKE, SOC, SURGE
from ._target import HybridTarget, run


def _figures(result: Result) -> dict[str, float]:
    margins = result.margins()
    return {
        "least change in SOC": result["SOC"].min() - SOC,
        "most change in SOC": result["SOC"].max() - SOC,
        "margin to surge [bar]": margins[SURGE].worst_margin,
        "margin to choke [bar]": margins[CHOKE].worst_margin,
        "lowest oer": result["oer"].min(),
    }


def steps() -> Findings:
    """Steps in the bus demand, under DMC with and without its limits."""
    results = {kind: run(kind, "steps") for kind in ("unconstrained", "dmc", "dmc-state")}
    claims = {"unconstrained": "leaves the band, and surges", "dmc": "inside 0.05, and no surge"}
    rows = [Finding(kind, _figures(r), claims.get(kind)) for kind, r in results.items()]
    seconds = results["dmc"].step_times.sum()
    rows.append(
        Finding("controller's time for the run [s]", seconds, 20.1, "published for a 2 GHz Pentium")
    )
    summary = (
        "The demand departs by 0, -40, +20, -20 and 0 A from the operating point, 4 s each; only "
        "the first change is published. Without limits the capacitor takes most of each step and "
        "leaves its band. With them the stack takes over sooner, at a small cost in oer. The "
        "published surge without limits is not reproduced. dmc reads the four sensors, and "
        "dmc-state the plant's true state."
    )
    return Findings(
        "Hybrid: steps in demand", summary, rows, lambda: as_figures(HybridTarget().plots(results))
    )


def alone() -> Findings:
    """The fuel cell alone against the hybrid, for 100 A more."""
    results = {kind: run(kind, "step-100") for kind in ("alone", "unconstrained", "dmc")}
    stack, free, limited = results.values()
    cause = "the air cannot jump, so oer falls to 2 * 190 / 290"
    rows = [
        Finding("fuel cell alone: lowest oer", stack["oer"].min(), "about 1", cause),
        Finding("no limits: lowest oer", free["oer"].min(), "above 1.98"),
        Finding("no limits: lowest SOC", free["SOC"].min(), "about 0.5"),
        Finding("limits: lowest oer", limited["oer"].min()),
        Finding("limits: lowest change in SOC", limited["SOC"].min() - SOC),
    ]
    summary = (
        "Alone, the stack takes the step at once, and is short of oxygen until the compressor "
        "catches up. The capacitor hides the step from it, if it may be drained. Kept within its "
        "band, it hides only a part."
    )
    title = "Hybrid: against the fuel cell alone"
    return Findings(title, summary, rows, lambda: as_figures(HybridTarget().plots(results)))
