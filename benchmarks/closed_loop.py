"""The governed fuel cell on US06, against the same loop on solve_ivp and on python-control.

The peers get the same controller, and the plant as a CasADi function. They are slow, so they run
the first 60 s, where their oer is checked against ours; their time is scaled to the whole cycle.
Our runs and theirs take turns, and each figure is the median of its rounds. A first run is one on a
new plant object, so it also builds the plant's step.
"""

import statistics
import time

from _timing import Row, cpu_seconds, print_rows

# isort: split
import control
import numpy as np
import scipy.integrate

from optctl import Profile, simulate
from optctl.plants import FuelCell
from optctl.studies import air_path_controller
from optctl.studies.air_path import TARGET

DT, PEER_STEPS, ROUNDS = 0.02, 3000, 3
PLANT = FuelCell()
EQUATIONS = PLANT.function()
SENSORS = [PLANT.outputs.index(name) for name in PLANT.sensors]
OER = PLANT.outputs.index("oer")
SYSTEM = control.nlsys(
    lambda t, x, u, _: EQUATIONS(x, u)[0].full().ravel(), states=len(PLANT.states), inputs=3
)


def by_solve_ivp(x, u):
    return scipy.integrate.solve_ivp(
        lambda _, x: EQUATIONS(x, u)[0].full().ravel(), (0, DT), x, "LSODA", rtol=1e-5, atol=1e-8
    ).y[:, -1]


def by_python_control(x, u):
    options = {"method": "LSODA", "rtol": 1e-5, "atol": 1e-8}
    held = np.column_stack([u, u])
    response = control.input_output_response(SYSTEM, [0, DT], held, x, solve_ivp_kwargs=options)
    return response.states[:, -1]


def peer(advance, controller, demand, ours):
    """Return the CPU seconds of one step of the loop."""
    x, u = (np.array([ours[name][0] for name in names]) for names in (PLANT.states, PLANT.inputs))
    controller.reset(demand[0])
    oer, start = [], time.process_time()
    for current in demand:
        u = controller.step(current, EQUATIONS(x, u)[1].full().ravel()[SENSORS])
        oer.append(float(EQUATIONS(x, u)[1][OER]))
        x = advance(x, u)
    seconds = time.process_time() - start
    np.testing.assert_allclose(oer, ours["oer"][: len(oer)], rtol=2e-3)
    return seconds / len(demand)


def rows():
    controller, demand = air_path_controller("cascade"), TARGET.profile("us06")["I_st"][:-1]
    ten_times = Profile(DT * np.arange(10 * len(demand)), {"I_st": np.tile(demand, 10)})
    result = simulate(PLANT, controller, demand)
    jobs = {
        "governed US06": (lambda: simulate(PLANT, controller, demand), 1),
        "governed US06, first run": (lambda: simulate(FuelCell(), controller, demand), 1),
        "governed US06, ten times over": (lambda: simulate(PLANT, controller, ten_times), 10),
    }
    peers = {"solve_ivp": by_solve_ivp, "python-control": by_python_control}
    times = {name: [] for name in (*jobs, *peers)}
    for _ in range(ROUNDS):
        for name, (job, _) in jobs.items():
            times[name].append(cpu_seconds(job, repeats=1)[0])
        for name, advance in peers.items():
            times[name].append(peer(advance, controller, demand[:PEER_STEPS], result) * len(demand))
    seconds = {name: statistics.median(rounds) for name, rounds in times.items()}
    for name in peers:
        for job, (_, cycles) in jobs.items():
            yield Row(job, seconds[job], name, cycles * seconds[name])


if __name__ == "__main__":
    print_rows(rows())
