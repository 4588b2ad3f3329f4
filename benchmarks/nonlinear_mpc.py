"""A step of `NonlinearMPC` and of the nonlinear governor, each against do-mpc in closed loop.

The stirred tank is that of Klatt and Engell (1998), with the limits, weights and collocation of
do-mpc's example, and its nominal parameters alone. Times are the mean CPU time of a whole step.

A second table has the tracking, the margin and the cost of nonlinear MPC beside the governors.
"""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

from _timing import Row, cpu_seconds, duration, print_rows

# isort: split
import casadi
import numpy as np

from optctl import Equations, Limit, NonlinearMPC, NonlinearPlant, read_design, simulate
from optctl.studies import find_target

EXAMPLES = Path(__file__).parents[1] / "examples" / "nonlinear"
REACTOR = EXAMPLES / "reactor.toml"
DT, START = 18.0, np.array([0.8, 0.5, 134.14, 130.0])
MOVE_WEIGHT = {"F": 0.1 / 100**2, "Q": 1e-3 / 2000**2}
RANGES = {"C_a": (0.1, 2), "C_b": (0.1, 2), "T_R": (50, 140), "T_K": (50, 140)}
RANGES |= {"F": (5, 100), "Q": (-8500, 0)}
DEMANDS = {"its own set point": np.full(50, 0.6), "three steps": np.repeat([0.6, 1.0, 0.8], 50)}


def tank(s, _):
    kelvin = s.T_R + 273.15
    k1, k3 = 1.287e12 * casadi.exp(-9758.3 / kelvin), 9.043e9 * casadi.exp(-8560 / kelvin)
    heat = -4.2 * k1 * s.C_a + 11 * k1 * s.C_b + 41.85 * k3 * s.C_a**2
    wall = 4032 * 0.215 * (s.T_K - s.T_R)
    hourly = {
        "C_a": s.F * (5.1 - s.C_a) - k1 * s.C_a - k3 * s.C_a**2,
        "C_b": k1 * (s.C_a - s.C_b) - s.F * s.C_b,
        "T_R": (heat + wall / 10.01) / (0.9342 * 3.01) + s.F * (130 - s.T_R),
        "T_K": (s.Q - wall) / 10,
    }
    return Equations({name: rate / 3600 for name, rate in hourly.items()})


TANK = NonlinearPlant(
    tank,
    states=list(RANGES)[:4],
    inputs=["F", "Q"],
    outputs=["C_b"],
    nominal=dict(zip(RANGES, [*START, 18.0, -4500.0], strict=True)),
)


def with_do_mpc(plant, dt, horizon, followed, move_weight, ranges, scaling):
    """Return a function from the reference and the state to do-mpc's controls."""
    warnings.filterwarnings("ignore", module=".*(do_mpc|casadi)")
    import do_mpc

    model, wanted = do_mpc.model.Model("continuous"), [0.0]
    x = [model.set_variable("_x", name) for name in plant.states]
    u = {name: model.set_variable("_u", name) for name in plant.controls}
    model.set_variable("_tvp", "wanted")
    inputs = [u.get(name, plant.nominal[name]) for name in plant.inputs]
    rates = plant.function()(casadi.vertcat(*x), casadi.vertcat(*inputs))[0]
    for i, name in enumerate(plant.states):
        model.set_rhs(name, rates[i])
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=horizon, t_step=dt, collocation_deg=2, store_full_solution=False)
    mpc.settings.supress_ipopt_output()
    error = (model.x[followed] - model.tvp["wanted"]) ** 2
    mpc.set_objective(mterm=error, lterm=error)
    mpc.set_rterm(**{name: w * scaling[name] ** 2 for name, w in move_weight.items()})
    for name, pair in ranges.items():
        kind = "_u" if name in u else "_x"
        mpc.bounds["lower", kind, name], mpc.bounds["upper", kind, name] = pair
        mpc.scaling[kind, name] = scaling.get(name, 1.0)
    template = mpc.get_tvp_template()

    def references(_):
        template.master = casadi.DM(np.full(template.size, wanted[0]))
        return template

    mpc.set_tvp_fun(references)
    mpc.setup()

    def step(reference, state):
        if not wanted[0]:
            mpc.x0, mpc.u0 = state, np.array([plant.nominal[name] for name in u])
            mpc.set_initial_guess()
        wanted[0] = reference[0]
        return mpc.make_step(state).ravel()

    return step


def closed_loop(plant, dt, step, x, demand):
    """Return the mean seconds of a step, the states after each, and the controls."""
    symbols = casadi.SX.sym("x", len(x)), casadi.SX.sym("u", len(plant.inputs))
    equations = {"x": symbols[0], "p": symbols[1], "ode": plant.function()(*symbols)[0]}
    flow = casadi.integrator("flow", "cvodes", equations, 0, dt, {"reltol": 1e-10})
    seconds, states, controls = 0.0, [], []
    for wanted in demand[:, None]:
        start = time.process_time()
        u = step(wanted, x)
        seconds += time.process_time() - start
        x = flow(x0=x, p=[*u, *map(plant.nominal.get, plant.disturbances)])["xf"].full().ravel()
        states.append(x)
        controls.append(u)
    return seconds / len(demand), np.array(states), np.array(controls)


def on_the_tank(step, demand):
    """Return the seconds of a step, and the cost of the run."""
    seconds, x, u = closed_loop(TANK, DT, step, START, demand)
    lowest, highest = np.transpose(list(RANGES.values()))
    assert np.all(np.abs(np.hstack([x, u]) - (lowest + highest) / 2) <= 0.501 * (highest - lowest))
    moves = np.diff(u, axis=0, prepend=[[TANK.nominal["F"], TANK.nominal["Q"]]])
    return seconds, np.sum((x[:, 1] - demand) ** 2) + np.sum(moves**2 @ [*MOVE_WEIGHT.values()])


def ours_on_the_tank(horizon, passes, demand):
    mpc = NonlinearMPC(
        TANK,
        dt=DT,
        horizon=horizon,
        output_weight=1.0,
        move_weight=list(MOVE_WEIGHT.values()),
        limits=[Limit(f"{low} <= {name} <= {high}") for name, (low, high) in RANGES.items()],
        feedback="state",
        passes=passes,
    )
    runs = []
    for _ in range(5):  # one run is over in milliseconds, so take the median of several
        mpc.reset()
        runs.append(on_the_tank(mpc.step, demand))
    return sorted(runs)[2]


def tank_rows():
    scaling = {"T_R": 100, "T_K": 100, "F": 100, "Q": 2000}
    for name, demand in DEMANDS.items():
        peer = with_do_mpc(TANK, DT, 20, "C_b", MOVE_WEIGHT, RANGES, scaling)
        theirs, their_cost = on_the_tank(peer, demand)
        for passes in (1, 2, 50):
            seconds, cost = ours_on_the_tank(20, passes, demand)
            job = f"tank, {name}, passes {passes}; cost {cost / their_cost - 1:+.2%}"
            yield Row(job, seconds, "do-mpc", theirs)
    short = ours_on_the_tank(20, 1, demand)[0]
    for horizon in (50, 100, 200):
        seconds = ours_on_the_tank(horizon, 1, demand)[0]
        yield Row(f"tank, horizon {horizon}", seconds, "optctl, horizon 20", short)


def reactor_rows():
    """From 350 K to a demand past the limit. Our steps have a filter; do-mpc gets the state."""
    design = read_design(REACTOR)
    plant, demand = design.plant, np.repeat([350.0, 390.0], [30, 220])
    ranges = {"T": (0, 385), "Tc": (275, 335)}
    peer = with_do_mpc(plant, 1.0, 100, "T", {"Tc": 3.0}, ranges, {"T": 100, "Tc": 100})
    theirs, x, _ = closed_loop(plant, 1.0, peer, design.model.x0, demand)
    assert 384 < x[:, 1].max() <= 385.06

    def row(job, controller):
        options = {"initial": design.model.x0, "sensors": design.sensors, "preview": False}
        run = simulate(plant, controller, {"T": demand}, **options)
        assert 384 < run["T"].max() <= 385.06
        steps = list(zip(demand[:, None], run["T"][:, None], strict=True))

        def replay():
            controller.start(design.model.operating_point)
            start = time.process_time()
            for wanted, measured in steps:
                controller.step(wanted, measured)
            return (time.process_time() - start) / len(steps)

        return Row(f"reactor, {job}", min(replay(), replay()), "do-mpc, horizon 100", theirs)

    governed = design.build("scalar")
    horizon = governed.stages[1].prediction.horizon
    yield row(f"governor, horizon {horizon}", governed)
    with tempfile.TemporaryDirectory() as folder:
        path, longer = Path(folder, "reactor.toml"), f"[governor]\nhorizon = {10 * horizon}"
        path.write_text(REACTOR.read_text().replace("[governor]", longer))
        yield row(f"governor, horizon {10 * horizon}", read_design(path).build("scalar"))
    yield row("nonlinear MPC, horizon 100", design.build("mpc"))


def print_against_governors():
    print("\n| plant | kind | error [%] | worst margin | a sample of the loop |")
    print("|---|---|---|---|---|")
    names = "reactor", "battery", "magnet", "compressor"
    targets = [find_target(EXAMPLES / f"{name}.toml") for name in names]
    cases = [(one, one.profiles[0], kind) for one in targets for kind in (one.verified, "mpc")]
    cell, kinds = find_target("fuel-cell"), ("cascade", "command", "mpc", "nmpc")
    cases += [(cell, profile, kind) for profile in ("steps", "low-load") for kind in kinds]
    for target, name, kind in cases:
        limits, profile = target.limits, target.profile(name)
        controller = target.controller(kind, limits, {})
        work = partial(target.simulate, target.plant(), controller, profile, {"limits": limits})
        seconds, run = cpu_seconds(work, repeats=3)
        worst = min(kept.worst_margin for kept in run.margins().values())
        figures = f"{target.tracking_error(run):.2f} | {worst:.1e}"
        cost = duration(seconds / len(run.time))
        print(f"| {target.name}, {name} | {kind} | {figures} | {cost} |", flush=True)


if __name__ == "__main__":
    print_rows(row for rows in (tank_rows, reactor_rows) for row in rows())
    print_against_governors()
