"""The fuel cell's set-point table, against simulating the closed loop to rest at each grid point.

Both peers map the same grid on optctl's own simulator, and stop a run as soon as it has settled.
The first is the published method: a run for each point, here from the fixed orifice's rest at that
current. The second is the quickest that we found: one run a current, which steps from pressure to
pressure. Neither refines a peak, whereas optctl's time includes that.
"""

import contextlib

from _timing import Row, cpu_seconds, print_rows

# isort: split
import numpy as np

from optctl import IMC, Controller, Ports, simulate
from optctl.plants import FuelCell, ReducedFuelCell
from optctl.studies import fuel_cell_setpoints

DT = 0.02
WINDOW, LONGEST = 25, 1500  # samples between checks, and for one point
SETTLED = 1e-5  # the net power's relative change over a window; the ridge is that flat


class Finished(Exception):
    """Ends a run."""


class Sweep(Controller):
    """IMC that takes the next pressure as soon as the net power has settled at this one."""

    def __init__(self, imc, flow, pressures):
        super().__init__(Ports((), ("W_cp", "p_sm", "P_net"), imc.ports.outputs), DT)
        self.imc, self.references = imc, [np.array([flow, p]) for p in pressures]

    def _reset(self, initial):
        self.imc.reset(initial)
        self.found, self.seen = [], []

    def _step(self, reference, measurement, disturbance):
        wanted, seen = self.references[len(self.found)], self.seen
        seen.append(measurement.tolist())
        if not len(seen) % WINDOW:
            is_still = np.ptp(seen[-WINDOW:], axis=0) < SETTLED * np.abs(measurement)
            is_held = np.allclose(measurement[:2], wanted, rtol=1e-3)
            if (is_held and is_still[2]) or is_still.all() or len(seen) >= LONGEST:
                self.found.append(measurement[2] if is_held else np.nan)
                self.seen = []
            if len(self.found) == len(self.references):
                raise Finished
        return self.imc.step(wanted, measurement[:2])


def by_simulation(currents, pressures, points_per_run):
    """Return the net power on the grid; NaN where the loop does not hold the set-points."""
    plant = FuelCell()
    model = ReducedFuelCell().linearize().select(["W_cp", "p_sm"], ["v_cm", "u_om"])
    imc = IMC(model, tau=0.2, dt=DT, ranges=plant.ranges)
    power = np.full((len(currents), len(pressures)), np.nan)
    for row, current in zip(power, currents, strict=True):
        start = plant.trim(I_st=current, oer=2.0, u_om=0.5)
        for first in range(0, len(pressures), points_per_run):
            sweep = Sweep(imc, start["W_cp"], pressures[first : first + points_per_run])
            longest = DT * LONGEST * points_per_run
            with contextlib.suppress(Finished):
                simulate(plant, sweep, duration=longest, initial=start, sensors="state")
            row[first : first + len(sweep.found)] = sweep.found
    return power


def rows():
    ours, result = cpu_seconds(lambda: fuel_cell_setpoints(exact=True))
    currents, pressures = result.axes.values()
    feasible, solved = result.causes == "", result.values * result.optimum["W_H2"][:, None]
    job = f"fuel cell set-point table, {len(currents)} x {len(pressures)} grid"
    by_simulation(currents[-1:], pressures[20:21], 1)
    for peer, points in (
        ("a closed-loop run to rest for each point", 1),
        ("one closed-loop sweep for each current", len(pressures)),
    ):
        theirs, power = cpu_seconds(lambda n=points: by_simulation(currents, pressures, n), 1)
        both = feasible & np.isfinite(power)  # below 50 A the loop may not settle within LONGEST
        # A point within the loop's tolerance of the voltage's jump may settle on its other side.
        assert np.isclose(power[both], solved[both], rtol=2e-4).sum() >= 0.98 * feasible.sum()
        assert (result.table["P_net"] >= np.where(both, power, 0).max(axis=1) * 0.9998).all()
        yield Row(job, ours, peer, theirs)


if __name__ == "__main__":
    print_rows(rows())
