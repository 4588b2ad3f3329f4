"""The hybrid's operating point, limits, profiles and controllers."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from types import MappingProxyType

import numpy as np

from optctl import (
    DMC,
    CommandGovernor,
    Controller,
    Limit,
    LinearSystem,
    Observer,
    Ports,
    Profile,
    Series,
    close_loop,
    maximal_admissible_set,
)
from optctl.feedback import LinearController
from optctl.governors import NonlinearPrediction
from optctl.plants import Hybrid, SteadyState
from optctl.studies import Target

DT = 0.02
OER, SOC = 2.0, 0.61
# The published lines, around the trimmed flow and pressure.
SURGE = "(p_sm - 2.1396) - 0.0506 * (W_cp - 52.03) <= 0.4"
CHOKE = "0.0155 * (W_cp - 52.03) - (p_sm - 2.1396) <= 0.73"
CHARGE = "abs(SOC - 0.61) <= 0.05"
LIMITS = (CHARGE, SURGE, CHOKE)
# From `optctl verify hybrid --governor dmc --calibrate --runs 4000`.
ROBUST_MARGINS = MappingProxyType({CHARGE: 0.0033, SURGE: 0.21})
TUNING: Mapping[str, float] = MappingProxyType(
    {"horizon": 40, "oer_weight": 100.0, "SOC_weight": 1.0, "v_cm_weight": 0.1, "I_fc_weight": 1e-3}
)
# The times, the changes in demand from them on in A, and the duration.
PROFILES = {
    "steps": ((0, 4, 8, 12, 16), (0, -40, 20, -20, 0), 20),
    "step-100": ((0, 1), (0, 100), 11),
}


@cache
def plant() -> Hybrid:
    return Hybrid()


@cache
def rest() -> SteadyState:
    return plant().trim(I_fc=190, oer=OER, SOC=SOC)


@cache
def _linear() -> LinearSystem:
    return plant().linearize(rest()).discretize(DT)


def model(limits: Iterable[Limit] = ()) -> LinearSystem:
    """Return the sampled model, with the sensors and any other output that is limited."""
    limited = [name for limit in limits for name in limit.signals if name in plant().outputs]
    return _linear().select(dict.fromkeys([*plant().sensors, *limited]))


def demand(name: str) -> Profile:
    times, changes, duration = PROFILES[name]
    columns = {"I_des [A]": rest()["I_des"] + np.array(changes)}
    return Profile.steps(times, columns, duration=duration, name=name)


def dmc(limits: Sequence[Limit] = (), feedback: str = "output", **changes: float) -> DMC:
    """Return the published controller; `changes` are to `TUNING`.

    The model is stable, so an estimator gain of zero will do.
    """
    tuning, system = {**TUNING, **changes}, model(limits)
    return DMC(
        system,
        horizon=round(tuning["horizon"]),
        output_weight=[tuning.get(f"{name}_weight", 0.0) for name in system.outputs],
        move_weight=[tuning[f"{name}_weight"] for name in system.controls],
        limits=limits,
        feedback=feedback,
        weigh_feedthrough=True,  # what the published filters on the inputs are for
        measured=plant().sensors if feedback == "output" else None,
    )


def governed(limits: Sequence[Limit], **changes: float) -> Series:
    """Return DMC without limits, behind a governor on its references for oer and SOC.

    The bus demand cannot be refused, so the governor sees it as a measured disturbance. The
    observer serves the governor alone: far from the operating point its estimate is biased, and a
    law that acted on it would draw ever more current.
    """
    tuning, law = {**TUNING, **changes}, dmc((), "output", **changes)
    loop = close_loop(model(limits), law).select(inputs=["oer_ref", "SOC_ref", "I_des"])
    admissible = maximal_admissible_set(loop, limits, ranges=f"abs(oer_ref - {OER}) <= 0.5")
    weights = [tuning["oer_weight"], tuning["SOC_weight"]]
    governor = CommandGovernor(admissible, weights, incremental=True, recovery=0.05)
    return Series(Observer(model(limits), measured=plant().sensors), governor, law)


def governed_by_simulation(limits: Sequence[Limit], target: Target, **changes: float) -> Series:
    """As `governed`, with an extended Kalman filter and a nonlinear prediction."""
    tuning, estimator = {**TUNING, **changes}, target.estimator(DT)
    law = LinearController(
        dmc((), "output", **changes).as_system(), references=len(plant().sensors)
    )
    prediction = NonlinearPrediction(
        plant(),
        [*limits, f"abs(oer_ref - {OER}) <= 0.5"],
        controller=law,
        governed=["oer_ref", "SOC_ref"],
        estimator=estimator,
        demands={
            **target.demands.ranges,
            "oer_ref": (OER - 0.5, OER + 0.5),
            "SOC_ref": (SOC - 0.05, SOC + 0.05),
        },
    )
    governor = CommandGovernor(prediction, [tuning["oer_weight"], tuning["SOC_weight"]])
    return Series(estimator, governor, law)


class Alone(Controller):
    """The stack takes each change in demand at once, with the voltage that gives oer 2 at rest."""

    def __init__(self) -> None:
        super().__init__(
            Ports((), (), ("v_cm", "I_fc"), ("I_des",)),
            DT,
            output=rest().u[:2],
            disturbance=rest()["I_des"],
        )
        self._currents = np.arange(50.0, 301.0, 10.0)
        self._voltages = [plant().trim(I_fc=i, oer=OER, SOC=SOC)["v_cm"] for i in self._currents]

    def _reset(self, initial: np.ndarray) -> None:
        pass

    def _step(
        self, reference: np.ndarray, measurement: np.ndarray, disturbance: np.ndarray
    ) -> np.ndarray:
        current = rest()["I_fc"] + disturbance[0] - rest()["I_des"]
        return np.array([np.interp(current, self._currents, self._voltages), current])
