"""A motor's map over torque and speed, against a cold IPOPT solve for each cell.

The peer's program is built once, outside its time, and starts each cell from the nominal point. It
finds one local optimum, whereas optctl's time includes the survey of every cell and all its set-up.
"""

from _timing import Row, cpu_seconds, print_rows

# isort: split
import casadi
import numpy as np

from optctl import Equations, NonlinearPlant, optimize_setpoints

NOMINAL = {"id": -30.0, "iq": 100.0, "vd": -40.0, "vq": 50.0, "speed": 200.0}


def motor(s, p):
    w, d_flux, q_flux = 4 * s.speed, 2e-4 * s.id + 0.07, 5e-4 * s.iq
    rates = {
        "id": (s.vd - 0.02 * s.id + w * q_flux) / 2e-4,
        "iq": (s.vq - 0.02 * s.iq - w * d_flux) / 5e-4,
    }
    outputs = {
        "torque": 6 * (d_flux * s.iq - q_flux * s.id),
        "current": casadi.hypot(s.id, s.iq),
        "voltage": casadi.hypot(s.vd, s.vq),
        "loss": 0.03 * (s.id**2 + s.iq**2) + w**2 * (d_flux**2 + q_flux**2) / 40,
    }
    return Equations(rates, outputs)


PLANT = NonlinearPlant(
    motor,
    states=["id", "iq"],
    inputs=["vd", "vq", "speed"],
    outputs=["torque", "current", "voltage", "loss"],
    nominal=NOMINAL,
)


def axes(size):
    return [np.linspace(10, 150, size), np.linspace(100, 1000, size)]


def ours(size):
    limits = ["current <= 300", "voltage <= 200"]
    loads, free = ["torque", "speed"], {"id": (-300, 0)}
    table = optimize_setpoints(PLANT, loads, axes(size), free, minimize="loss", limits=limits).table
    return np.where(table["feasible"], table["loss"], np.nan)


def cold_ipopt():
    z, at = casadi.SX.sym("z", 4), casadi.SX.sym("at", 2)
    rate, y, _ = PLANT.function()(z[:2], casadi.vertcat(z[2:], at[1]))
    g = casadi.vertcat(rate * casadi.DM([2e-4, 5e-4]), y[0] - at[0], y[1:3])
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("cell", "ipopt", {"x": z, "p": at, "f": y[3], "g": g}, options)
    bounds = {"lbx": [-300, *[-np.inf] * 3], "ubx": [0, *[np.inf] * 3]}
    bounds |= {"lbg": [0, 0, 0, -np.inf, -np.inf], "ubg": [0, 0, 0, 300, 200]}

    def solve(torque, speed):
        found = solver(x0=list(NOMINAL.values())[:4], p=[torque, speed], **bounds)
        return float(found["f"]) if solver.stats()["success"] else np.nan

    return lambda size: [
        solve(torque, speed) for torque in axes(size)[0] for speed in axes(size)[1]
    ]


def rows():
    peer = cold_ipopt()
    seconds, loss = cpu_seconds(lambda: ours(30))
    theirs, reference = cpu_seconds(lambda: peer(30), 1)
    np.testing.assert_allclose(loss, reference, rtol=1e-6)
    yield Row("motor map, 30 x 30", seconds, "a cold IPOPT solve for each cell", theirs)
    for size in (60, 120):
        times = (size // 30) ** 2
        longer = cpu_seconds(lambda n=size: ours(n), 3)[0]
        yield Row(f"motor map, {size} x {size}", longer, f"{times} times 30 x 30", times * seconds)


if __name__ == "__main__":
    print_rows(rows())
