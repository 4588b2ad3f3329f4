"""The fuel cell's set-point problem, with its defaults."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from optctl import InputError, Limit, optimize_setpoints
from optctl.offline import SetpointResult, SmoothMap
from optctl.plants import FuelCell

OBJECTIVES = {"hydrogen": "P_net / W_H2", "efficiency": "efficiency"}  # kJ/g, and a share
RANGES = {
    "p_sm": (1.02, 3.4),  # bar
    "oer": (1.9, 3.1),  # not down to the limit of 1.8: a governor needs room to raise the current
}
_CURRENTS = np.arange(20.0, 301.0, 10.0)  # A
_ASSUMED = (
    Limit("u_om >= 0.4"),  # near the surge line
    Limit("u_om <= 0.95"),  # room for the controller
    Limit("omega_cp <= 10700"),  # beyond it the compressor's polynomials fold into a false peak
)
_STEEPEST = {"p_sm": 0.012, "oer": 0.01}  # per A; the pressure at u_om = 0.4 rises by up to 0.0113
_DIRECTIONS = {"p_sm": "rising", "oer": "falling"}
_LEAST_EFFICIENCY = 0.05
_THINNEST_AIR = 1e4  # Pa


def fuel_cell_setpoints(
    objective: str = "hydrogen",
    *,
    exact: bool = False,
    free_oer: bool = False,
    limits: str | Limit | Iterable[str | Limit] = (),
    compressor_map: SmoothMap | None = None,
    ambient: ArrayLike | None = None,
) -> SetpointResult:
    """Return the fuel cell's best supply pressure for each current from 20 to 300 A.

    The table rises with the current by at most 0.012 bar/A, so that the air path can follow it.
    The throttle stays from 0.4 (near surge) to 0.95, and the compressor below 10,700 rad/s; a
    limit on the same side, or one that contradicts such a bound, takes its place.

    Args:
        objective: `"hydrogen"` for the most net energy from each gram, or `"efficiency"` for the
            net power over that at the open-circuit voltage, which itself rises with pressure.
        exact: Whether to drop the limits on slope and direction.
        free_oer: Whether to optimize oer as well, from 1.9 to 3.1; otherwise it is 2.
        limits: Further limits at rest.
        compressor_map: The compressor's efficiency over its flow in g/s and its pressure ratio,
            in place of a constant 0.8. The table stays inside the region that was measured.
        ambient: Ambient pressures in Pa, rising. The table is then a map over `I_st` and `p_atm`.

    Examples:
        >>> table = fuel_cell_setpoints().table
        >>> round(table(100)["p_sm"], 2)
        1.59
    """
    return optimize_setpoints(
        **problem(objective, exact, free_oer, limits, compressor_map, ambient)
    )


def problem(
    objective: str,
    exact: bool,
    free_oer: bool,
    limits: str | Limit | Iterable[str | Limit],
    compressor_map: SmoothMap | None,
    ambient: ArrayLike | None = None,
) -> dict[str, Any]:
    """Return the arguments of `optimize_setpoints`."""
    if objective not in OBJECTIVES:
        raise InputError(f"unknown objective {objective!r:.60}; choose {' or '.join(OBJECTIVES)}")
    texts = [limits] if isinstance(limits, str | Limit) else limits
    given = [text if isinstance(text, Limit) else Limit(text) for text in texts]
    given += [usual for usual in _ASSUMED if not any(_overrules(own, usual) for own in given)]
    plant = FuelCell()
    if compressor_map is not None:
        plant = plant.with_parameters(eta_cp=_Efficiency(compressor_map))
        given += _inside(compressor_map, plant.parameters.p_atm if ambient is None else None)
    free = ("p_sm", "oer") if free_oer else ("p_sm",)
    arguments: dict[str, Any] = {
        "plant": plant,
        "schedule": "I_st",
        "breakpoints": _CURRENTS,
        "free": {name: RANGES[name] for name in free},
        "fixed": {} if free_oer else {"oer": 2.0},
        "maximize": OBJECTIVES[objective],
        "limits": given,
        "slope": {name: _STEEPEST[name] for name in free if not exact},
        "monotonic": {name: _DIRECTIONS[name] for name in free if not exact},
        "record": ("W_cp", "P_net", "efficiency"),
    }
    if ambient is not None:
        if (thinnest := np.min(np.asarray(ambient, float), initial=np.inf)) < _THINNEST_AIR:
            raise InputError(f"an ambient pressure is {thinnest:g}; give it in Pa, such as 80000")
        lowest, highest = RANGES["p_sm"]
        arguments["free"]["p_sm"] = lowest * min(thinnest / plant.parameters.p_atm, 1), highest
        arguments |= {"schedule": ["I_st", "p_atm [Pa]"], "breakpoints": [_CURRENTS, ambient]}
    return arguments


def _overrules(limit: Limit, assumed: Limit) -> bool:
    """Return whether a limit bounds the same side of a signal as an assumed one, or excludes it."""
    if limit.signals != assumed.signals or not (limit.bounds and assumed.bounds):
        return False
    lowest, highest = zip(limit.bounds, assumed.bounds, strict=True)
    return bool(np.isfinite([lowest, highest]).all(axis=1).any()) or max(lowest) >= min(highest)


@dataclass(frozen=True)
class _Efficiency:
    """A map, kept physical where the search passes through regions that were not measured."""

    measured: SmoothMap

    def __post_init__(self) -> None:
        if not isinstance(self.measured, SmoothMap):
            raise InputError("give the compressor's map as SmoothMap(flow, ratio, efficiency)")
        values = self.measured(*self.measured.points.T)
        if not _LEAST_EFFICIENCY < np.median(values) <= 1:
            raise InputError(
                f"the compressor's efficiency is around {np.median(values):.3g}; give it as a "
                "share from 0 to 1, or mark the file's column as [%]"
            )

    def __call__(self, flow: Any, ratio: Any) -> Any:
        return casadi.fmin(casadi.fmax(self.measured(flow, ratio), _LEAST_EFFICIENCY), 1.0)


def _inside(measured: SmoothMap, p_atm: float | None) -> list[Limit]:
    """Return the edges of the measured region; without `p_atm`, for any ambient pressure."""
    limits = []
    for (a, c), bound in zip(*measured.region(), strict=True):
        ratio = f"{c * (1e5 / p_atm):.12g} * p_sm" if p_atm else f"{c * 1e5:.12g} * p_sm / p_atm"
        limits.append(Limit(f"{a:.12g} * W_cp + {ratio} <= {bound:.12g}", "the map's edge"))
    return limits
