"""What each controller of a comparison costs as compiled C."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optctl import InputError, Limit, Profile
from optctl._core.atomic import PathLike
from optctl.export import CompiledController, missing_for_cortex_m4
from optctl.report import TextTable

from ._compare import Comparison, chosen_kinds, run_options, with_added_limits
from ._study import shown
from ._target import Target

_ROWS = {
    "median_step_us": ("step here, median [us]", 1),
    "worst_step_us": ("step here, worst [us]", 1),
    "median_instructions": ("Cortex-M4 instructions, median", 1),
    "worst_instructions": ("Cortex-M4 instructions, worst", 1),
    "flash_bytes": ("flash [kB]", 1000),
    "ram_bytes": ("RAM with stack [kB]", 1000),
}


@dataclass(frozen=True, eq=False, repr=False)
class TargetCost(Comparison):
    """A comparison in which every controller ran as C in float.

    Attributes:
        costs: For each kind that has a controller, the figures of its C.
    """

    costs: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def metrics(self) -> dict[str, dict[str, Any]]:
        """Add `target_cost` to each run's figures. The step times are those of the C."""
        runs = super().metrics()
        for kind, run in runs.items():
            cost = run["target_cost"] = dict(self.costs.get(kind, {}))
            run["step_us"] = {key: cost.get(f"{key}_step_us", 0.0) for key in ("median", "worst")}
            run["preview"] = False
        return runs

    def table(self) -> TextTable:
        """Return the figures as text, with the C's cost in place of the simulation's speed."""
        table = super().table()
        rows = [row for row in table.rows if not row[0].startswith(("step time", "times real"))]
        for key, (label, unit) in _ROWS.items():
            values = [self.costs.get(kind, {}).get(key) for kind in self.results]
            if any(values):
                rows.append([label, *(_cell(value and value / unit) for value in values)])
        return TextTable(table.header, rows, table.flagged)


def _cell(value: float | None) -> str:
    return f"{value:,.0f}" if value and value >= 1000 else shown(value, 3)


def target_cost(
    target: Target,
    profile: PathLike | Profile | None = None,
    *,
    kinds: Iterable[str] = (),
    limits: Iterable[str | Limit] = (),
    reading: Mapping[str, Any] | None = None,
    noise: bool = False,
) -> TargetCost:
    """As `compare_on`, with each controller exported in float, compiled, and run in the loop."""
    chosen, all_limits = chosen_kinds(target, kinds), with_added_limits(target, limits)
    followed = target.profile(profile, reading)
    values, options = run_options(target, all_limits, noise)
    results, costs, remarks = {}, dict[str, Any](), []
    for kind in chosen:
        controller = target.controller(kind, all_limits, {})
        try:
            compiled = CompiledController(controller) if controller else None
        except InputError as error:
            remarks.append(f"{kind} is left out: {error}.")
            continue
        results[kind] = target.run(compiled, followed, values, options | {"explain": False})
        costs |= {kind: _cost(compiled)} if compiled else {}
    if not costs:
        raise InputError(" ".join(["there is no controller to run as C.", *remarks]))
    method = (
        f"Flash and RAM are estimates. With {missing} installed, they are measured, and the "
        "instructions of a Cortex-M4 are counted."
        if (missing := missing_for_cortex_m4())
        else "The instructions, flash and RAM are those of the same steps on an emulated Cortex-M4."
    )
    remarks.append(f"Each controller ran as compiled C in float, with no preview. {method}")
    return TargetCost(followed, results, target, tuple(remarks), costs)


def _cost(compiled: CompiledController) -> dict[str, float]:
    module, times = compiled.printed.module, 1e6 * np.array(compiled.seconds)
    cost = {"median_step_us": float(np.median(times)), "worst_step_us": float(times.max())}
    if missing_for_cortex_m4():
        ram = module.struct_bytes + module.frame_bytes
        return cost | {"flash_bytes": int(module.flash_bytes), "ram_bytes": int(ram)}
    run = compiled.on_cortex_m4()
    return cost | {
        "median_instructions": int(np.median(run.instructions)),
        "worst_instructions": int(run.instructions.max()),
        "flash_bytes": run.flash,
        "ram_bytes": run.ram,
    }
