"""One whole `MPC.step` on the hybrid problem, against cvxpy, do-mpc and the bare solvers.

Every peer replays the states of the same closed-loop run, and its first moves are checked against
ours. Times are CPU time; against DAQP, a step's is the least of several replays, on both sides.
At horizon 400 cvxpy runs Clarabel: unaided, OSQP takes seconds a step there, or misses 1e-6.

The last rows show how a step with a limit active grows with the horizon, on four of the examples.
"""

import time
import tracemalloc
import warnings
from pathlib import Path

from _timing import Row, cpu_seconds, print_rows

# isort: split
import cvxpy
import daqp
import numpy as np
import osqp
from scipy import sparse

from optctl import MPC, Polytope, read_design
from optctl.plants import Hybrid

Q, S = np.array([0.0, 0.0, 100.0, 1.0]), np.array([0.1, 0.001])
# Surge, choke and the charge, on the outputs' deviations.
ROWS = np.array([[-0.0506, 1, 0, 0], [0.0155, -1, 0, 0], [0, 0, 0, 1], [0, 0, 0, -1]])
BOUNDS = np.array([0.4, 0.73, 0.05, 0.05])
OSQP_SETTINGS = {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 100_000, "polishing": False}
DEMAND = np.repeat([0.0, -40, 20, -20, 0], 200)[:, None]
EXAMPLES = Path(__file__).parents[1] / "examples"
# For each example: the weights on the outputs and the moves, and two demands that reach its limits.
PRESSED = {
    "aircraft": (10, 0.01, [[0, 10], [0, 0]]),
    "servo": ([10, 0], 1e-4, [[1.5, 0], [-1.5, 0]]),
    "four_tanks": ([1, 1, 0, 0], 1, [[16, 12.8, 0, 0], [10, 18, 0, 0]]),
    "distillation": (1, 10, [[1, -1], [-1, 2]]),
}


def hybrid():
    plant = Hybrid()
    model = plant.linearize({"I_fc": 190, "oer": 2, "SOC": 0.61}).select(plant.sensors)
    return model.discretize(0.02).replace(x0=None, u0=None, y0=None)


def design(model, N, **options):
    options |= {"output_weight": Q, "move_weight": S, "feedback": "state"}
    return MPC(model, horizon=N, limits=Polytope(ROWS, BOUNDS), **options)


def record(model, mpc):
    """Return what each step of a run reads, its inputs, and whether a limit was active."""
    x, u, steps, inputs, is_limited = np.zeros(len(model.A)), np.zeros(2), [], [], []
    for w in DEMAND:
        steps.append((x, u, w))
        u = mpc.step(np.zeros(4), x, w)
        assert mpc.status == "ok"
        x = model.A @ x + model.B @ np.concatenate([u, w])
        inputs.append(u)
        is_limited.append(bool(mpc.info.active))
    return steps, np.array(inputs), np.array(is_limited)


def replay(step, steps, expected, tolerance):
    """Return each step's seconds. `step` returns an input and the time that it took."""
    inputs, seconds = zip(*(step(*values) for values in steps), strict=True)
    np.testing.assert_allclose(inputs, expected, rtol=0, atol=tolerance)
    return np.array(seconds)


def timed(function, *arguments):
    start = time.thread_time()
    return function(*arguments), time.thread_time() - start


def ours(mpc):
    mpc.reset()
    reference = np.zeros(4)
    return lambda x, u, w: timed(mpc.step, reference, x, w)


def held(model):
    """Return `A` and `C` for the state `p = [x, u, w]` while the inputs are held."""
    A = np.block([[model.A, model.B], [np.zeros((3, len(model.A))), np.eye(3)]])
    return A, np.hstack([model.C, model.D])


def condensed_qp(model, N):
    """Minimize `z' H z / 2 + (F p)' z` with `lower <= G z + E p <= upper`; `z` is the moves."""
    A, C = held(model)
    responses = [C]
    for _ in range(N):
        responses.append(responses[-1] @ A)
    steps = [response[:, -3:-1] for response in responses]
    forced = np.block(
        [[steps[max(k - j, 0)] * (j <= k) for j in range(N)] for k in range(1, N + 1)]
    )
    free, weight = np.vstack(responses[1:]), np.tile(Q, N)[:, None]
    rows = sparse.kron(sparse.eye(N), ROWS[:3])
    H = forced.T @ (weight * forced) + np.diag(np.tile(S, N))
    bounds = np.tile([-np.inf, -np.inf, -BOUNDS[3]], N), np.tile(BOUNDS[:3], N)
    return H, forced.T @ (weight * free), rows @ forced, rows @ free, *bounds


def sparse_qp(model, N):
    """The same, with `z` the moves followed by `p` at each step, after its move."""
    A, C = held(model)
    n, later = len(A), sparse.eye(N, N + 1, 1)
    H = sparse.block_diag([np.diag(np.tile(S, N)), sparse.kron(later.T @ later, C.T * Q @ C)])
    moved = sparse.kron(sparse.eye(N + 1, N), np.eye(n)[:, -3:-1])
    dynamics = sparse.kron(sparse.eye(N + 1, k=-1), A) - sparse.eye(n * (N + 1))
    G = sparse.bmat([[moved, dynamics], [None, sparse.kron(later, ROWS[:3] @ C)]], "csc")
    sides = [-np.inf, -np.inf, -BOUNDS[3]], BOUNDS[:3]
    bounds = (np.append(np.zeros(n * (N + 1)), np.tile(side, N)) for side in sides)
    return H.tocsc(), np.zeros((H.shape[0], n)), G, np.eye(G.shape[0], n), *bounds


def bare(qp, solver):
    """Only the solver's own update and solve are timed."""
    H, F, G, E, lower, upper = qp
    lower = np.maximum(lower, -1e30)
    if solver == "daqp":
        workspace = daqp.Model()
        workspace.setup(H, F[:, 0] * 0, G, upper, lower)

        def solve(q, low, high):
            workspace.update(None, q, None, high, low)
            return workspace.solve()[0]
    else:
        workspace = osqp.OSQP()
        P, A = map(sparse.csc_matrix, (H, G))
        workspace.setup(P, F[:, 0] * 0, A, lower, upper, verbose=False, **OSQP_SETTINGS)

        def solve(q, low, high):
            workspace.update(q=q, l=low, u=high)
            return workspace.solve(raise_error=True).x

    def step(x, u, w):
        p = np.concatenate([x, u, w])
        z, seconds = timed(solve, F @ p, lower - E @ p, upper - E @ p)
        return u + z[:2], seconds

    return step


def parametrized(qp, solver):
    H, F, G, E, lower, upper = qp
    z, p = cvxpy.Variable(H.shape[0]), cvxpy.Parameter(F.shape[1])
    cost = cvxpy.quad_form(z, cvxpy.psd_wrap(H)) / 2 + (F @ p) @ z
    rows, fixed = G @ z + E @ p, lower == upper
    below = np.isfinite(lower) & ~fixed
    limits = [rows[~fixed] <= upper[~fixed], rows[below] >= lower[below]]
    problem = cvxpy.Problem(
        cvxpy.Minimize(cost), limits + ([rows[fixed] == 0] if fixed.any() else [])
    )

    def solve(x, u, w):
        p.value = np.concatenate([x, u, w])
        problem.solve(solver, warm_start=True, **OSQP_SETTINGS if solver == "OSQP" else {})
        return u + z.value[:2]

    solve(np.zeros(F.shape[1] - 3), np.zeros(2), np.zeros(1))
    return lambda x, u, w: timed(solve, x, u, w)


def with_do_mpc(model, N):
    """do-mpc's terminal cost cannot hold an input, so the last input is a further state."""
    warnings.filterwarnings("ignore", module=".*(do_mpc|casadi)")
    import casadi
    import do_mpc

    system = do_mpc.model.Model("discrete")
    x, u = system.set_variable("_x", "x", len(model.A)), system.set_variable("_u", "u", 2)
    last, w = system.set_variable("_x", "last", 2), system.set_variable("_x", "w")
    system.set_variable("_x", "limited", 3)
    first = system.set_variable("_x", "first")
    following = model.A @ x + model.B @ casadi.vertcat(u, w)
    sides = {
        "x": following,
        "last": u,
        "w": w,
        "limited": ROWS[:3] @ model.C @ following,
        "first": 0 * first,
    }
    for name, side in sides.items():
        system.set_rhs(name, side)
    system.setup()

    def errors(inputs):
        return casadi.dot(Q, (model.C @ x + model.D @ casadi.vertcat(inputs, w)) ** 2)

    mpc = do_mpc.controller.MPC(system)
    mpc.set_param(
        n_horizon=N, t_step=model.dt, store_lagr_multiplier=False, use_terminal_bounds=True
    )
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=(1 - first) * errors(u), mterm=errors(last))
    mpc.set_rterm(u=S[:, None])
    mpc.bounds["upper", "_x", "limited"] = BOUNDS[:3]
    mpc.bounds["lower", "_x", "limited"] = [-np.inf, -np.inf, -0.05]
    mpc.setup()
    mpc.set_initial_guess()

    def step(x, u, w):
        mpc.u0 = u
        result, seconds = timed(mpc.make_step, np.concatenate([x, u, w, np.zeros(3), [1.0]]))
        return result.ravel(), seconds

    return step


def against_peers(model, N, count, repeats):
    """`count` is how many steps the slow peers replay; the first change in demand is at 200."""
    mpc, dense = design(model, N), condensed_qp(model, N)
    steps, expected, is_limited = record(model, mpc)
    part = slice(195, 195 + count)
    peers = [
        ("bare DAQP", lambda: bare(dense, "daqp"), slice(None), repeats),
        ("do-mpc", lambda: with_do_mpc(model, N), slice(195, 195 + min(count, 100)), 1),
    ]
    if N == 40:
        peers += [
            ("bare OSQP at 1e-6", lambda: bare(dense, "osqp"), part, 1),
            ("cvxpy with OSQP", lambda: parametrized(dense, "OSQP"), part, 1),
        ]
    else:
        qp = sparse_qp(model, N)
        peers.append(("cvxpy with Clarabel", lambda: parametrized(qp, "CLARABEL"), part, 1))
    for peer, start, span, rounds in peers:
        run, times = (steps[span], expected[span]), ([], [])
        for _ in range(rounds):
            times[0].append(replay(ours(mpc), *run, 1e-6))
            times[1].append(replay(start(), *run, 0.02))
        mine, theirs = np.min(times, axis=1)
        job, limited = f"MPC step, hybrid, horizon {N}", is_limited[span]
        yield Row(f"{job}, median", np.median(mine), peer, np.median(theirs))
        if peer == "bare DAQP":
            medians = np.median(mine[limited]), np.median(theirs[limited])
            yield Row(f"{job}, median with a limit active", medians[0], peer, medians[1])
        yield Row(f"{job}, worst", mine.max(), peer, theirs.max())


def sparse_figures(model, N):
    """Return the sparse form's times, and the peak of the arrays that its set-up allocates."""
    setup, mpc = cpu_seconds(lambda: design(model, N, form="sparse", solver="osqp"), 3)
    tracemalloc.start()
    design(model, N, form="sparse", solver="osqp")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    run = [part[:500] for part in record(model, design(model, N))[:2]]
    times = np.min([replay(ours(mpc), *run, 1e-3)[200:] for _ in range(2)], axis=0)
    steps = {"median step": np.median(times), "mean step": times.mean(), "worst step": times.max()}
    return {"set-up": setup, **steps}, peak


def sparse_growth(model):
    """The peer is the time at horizon 40, scaled with the horizon: 1x or more is linear growth."""
    short, least = sparse_figures(model, 40)
    for N in (120, 400):
        figures, peak = sparse_figures(model, N)
        for name, seconds in figures.items():
            if name == "set-up":
                job = f"set-up, peak memory {peak / 1e6:.1f} MB against {least / 1e6:.2f} MB at 40"
            else:
                job = name
            peer = f"{N // 40} times horizon 40"
            yield Row(f"sparse MPC, horizon {N}, {job}", seconds, peer, short[name] * N / 40)


def with_a_limit_active(name, N, solver):
    """Return the seconds of each step that a limit holds back, and the run's controls."""
    example = read_design(EXAMPLES / f"{name}.toml")
    output_weight, move_weight, demands = PRESSED[name]
    options = {"output_weight": output_weight, "move_weight": move_weight, "solver": solver}
    model, runs, is_limited = example.model, [], []
    mpc = MPC(model, horizon=N, limits=example.limits, feedback="state", **options)
    for _ in range(3):
        mpc.reset()
        x, seconds, inputs = np.zeros(len(model.A)), [], []
        for r in np.repeat(np.array(demands, float), 100, axis=0):
            u, taken = timed(mpc.step, r, x + model.x0)
            assert mpc.status == "ok"
            x = model.A @ x + model.B @ (u - model.u0)
            inputs.append(u)
            seconds.append(taken)
            if not runs:  # `info` would crowd the cache in the later runs
                is_limited.append(bool(mpc.info.active))
        runs.append(seconds)
    return np.min(runs, axis=0)[is_limited], inputs


def growth_with_a_limit_active():
    """The first peer is ten times the time at horizon 30: 1x or more is linear growth."""
    for name in PRESSED:
        (short, _), (long, inputs), (library, theirs) = (
            with_a_limit_active(name, *case)
            for case in ((30, "auto"), (300, "auto"), (300, "daqp"))
        )
        np.testing.assert_allclose(inputs, theirs, rtol=0, atol=1e-5)
        job = f"MPC step with a limit active, {name}, horizon 300"
        for word, figure in (("median", np.median), ("worst", np.max)):
            yield Row(f"{job}, {word}", figure(long), "10 times horizon 30", 10 * figure(short))
        yield Row(f"{job}, median", np.median(long), 'solver="daqp"', np.median(library))


def rows():
    model = hybrid()
    yield from against_peers(model, 40, 805, 25)
    yield from against_peers(model, 400, 25, 2)
    yield from sparse_growth(model)
    yield from growth_with_a_limit_active()


if __name__ == "__main__":
    print_rows(rows())
