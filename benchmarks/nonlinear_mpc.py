"""A step of `NonlinearMPC` and of the nonlinear governor, each against do-mpc in closed loop.

The stirred tank is that of Klatt and Engell (1998), with the limits, weights and collocation of
do-mpc's example, and its nominal parameters alone. Times are the mean CPU time of a whole step.
"""

import tempfile
import time
import warnings
from pathlib import Path

from _timing import Row, print_rows

# isort: split
import casadi
import numpy as np

from optctl import Equations, Limit, NonlinearMPC, NonlinearPlant, read_design, simulate

REACTOR = Path(__file__).parents[1] / "examples" / "nonlinear" / "reactor.toml"
DT, START = 18.0, np.array([0.8, 0.5, 134.14, 130.0])
MOVE_WEIGHT = {"F": 0.1 / 100**2, "Q": 1e-3 / 2000**2}
RANGES = {"C_a": (0.1, 2), "C_b": (0.1, 2), "T_R": (50, 140), "T_K": (50, 140)}
RANGES |= {"F": (5, 100), "Q": (-8500, 0)}
DEMAND = np.repeat([0.6, 1.0, 0.8], 50)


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


def on_the_tank(step):
    """Return the seconds of a step, and the cost of the run."""
    seconds, x, u = closed_loop(TANK, DT, step, START, DEMAND)
    lowest, highest = np.transpose(list(RANGES.values()))
    assert np.all(np.abs(np.hstack([x, u]) - (lowest + highest) / 2) <= 0.501 * (highest - lowest))
    moves = np.diff(u, axis=0, prepend=[[TANK.nominal["F"], TANK.nominal["Q"]]])
    return seconds, np.sum((x[:, 1] - DEMAND) ** 2) + np.sum(moves**2 @ [*MOVE_WEIGHT.values()])


def ours_on_the_tank(horizon, passes):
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
    mpc.reset()
    return on_the_tank(mpc.step)


def tank_rows():
    scaling = {"T_R": 100, "T_K": 100, "F": 100, "Q": 2000}
    for horizon, passes in ((20, (1, 2, 50)), (50, (1,)), (100, (1,)), (200, (1,))):
        peer = with_do_mpc(TANK, DT, horizon, "C_b", MOVE_WEIGHT, RANGES, scaling)
        theirs, their_cost = on_the_tank(peer)
        for most in passes:
            seconds, cost = ours_on_the_tank(horizon, most)
            job = f"tank, horizon {horizon}, passes {most}; cost {cost / their_cost - 1:+.2%}"
            aim = ">= 200x, cost within 1 %" if (horizon, most) == (20, 1) else ""
            yield Row(job, seconds, "do-mpc", theirs, aim)


def reactor_rows():
    """The governor's step has its filter and its PID in it, while do-mpc is given the state."""
    design = read_design(REACTOR)
    plant, profile = design.plant, design.profiles["range"]
    demand = profile.at(np.arange(profile.duration))["T"]
    ranges = {"T": (0, 385), "Tc": (275, 335)}
    peer = with_do_mpc(plant, 1.0, 40, "T", {"Tc": 0.1}, ranges, {"T": 100, "Tc": 100})
    theirs, x, _ = closed_loop(plant, 1.0, peer, plant.trim().x, demand)
    assert x[:, 1].max() <= 385.06

    def seconds_of(controller):
        run = simulate(plant, controller, profile, sensors=design.sensors, limits=design.limits)
        assert run["T"].max() <= 385.06
        controller.start({name: run[name][0] for name in ("T", "Tc", "Tf")})
        steps, start = (
            list(zip(demand[:, None], run["T"][:, None], strict=False)),
            time.process_time(),
        )
        for wanted, measured in steps:
            controller.step(wanted, measured)
        return (time.process_time() - start) / len(steps)

    governed = design.build("scalar")
    horizon, peer_name = governed.stages[1].prediction.horizon, "do-mpc, horizon 40"
    job = f"reactor, governor, horizon {horizon}"
    yield Row(job, seconds_of(governed), peer_name, theirs, ">= 100x")
    longer = with_horizon(10 * horizon)
    yield Row(f"reactor, governor, horizon {10 * horizon}", seconds_of(longer), peer_name, theirs)
    yield Row("reactor, NonlinearMPC", seconds_of(design.build("mpc")), peer_name, theirs)


def with_horizon(horizon):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reactor.toml")
        text = REACTOR.read_text().replace("[governor]", f"[governor]\nhorizon = {horizon}")
        path.write_text(text)
        return read_design(path).build("scalar")


if __name__ == "__main__":
    print_rows(row for rows in (tank_rows, reactor_rows) for row in rows())
