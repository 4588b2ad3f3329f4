"""The LQG gains as one linear law: its feedforward, its cross terms and its sampled form."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl._core.names import indices_of, reference_name
from optctl.linear import LinearSystem, balance, require_stable


@dataclass(frozen=True)
class LqgDesign:
    """A law from `[r, y, d]` to `u`, whose last states are the integrals of some outputs' errors.

    `E` feeds the part of `u` that saturation cuts off into the state, or into its rate of change.
    """

    system: LinearSystem
    E: Array
    controlled: tuple[str, ...]
    integrated: tuple[str, ...]


def assemble(
    model: LinearSystem,
    gains: tuple[Array, Array, Array],
    controlled: tuple[str, ...],
    integrated: tuple[str, ...],
    tracking_time: float | None,
) -> LqgDesign:
    """Return the law of a model whose controls come first; if discrete, it has no feedthrough."""
    K, KI, L = gains
    (m, n), k, p = K.shape, len(integrated), len(model.outputs)
    # Each signal below is a matrix over the law's states and inputs.
    sizes = np.cumsum([n, k, len(controlled), p])
    x, q, r, y, d = np.split(np.eye(sizes[-1] + len(model.disturbances)), sizes)
    rest = rest_map(model, controlled)
    ahead = rest[n:] + K @ rest[:n]
    estimate = x if model.dt is None else x + L @ (y - model.C @ x)
    u = ahead @ np.vstack([r, d]) - K @ estimate - KI @ q
    applied = np.vstack([u, d])
    onward = model.A @ estimate + model.B @ applied
    error = r[indices_of(integrated, controlled)] - y[indices_of(integrated, model.outputs)]
    if model.dt is None:
        rows = np.vstack([onward + L @ (y - model.C @ x - model.D @ applied), error])
    else:
        rows = np.vstack([onward, q + model.dt * error])
    system = LinearSystem(
        rows[:, : n + k],
        rows[:, n + k :],
        u[:, : n + k],
        u[:, n + k :],
        model.dt,
        inputs=[*map(reference_name, controlled), *model.outputs, *model.disturbances],
        outputs=model.controls,
        states=[f"observer_{name}" for name in model.states]
        + [f"{name}_integral" for name in integrated],
        disturbances=model.disturbances,
        units={f(name): unit for name, unit in model.units.items() for f in (str, reference_name)},
        x0=np.concatenate([model.x0, np.zeros(k)]),
        u0=np.concatenate([model.select(controlled).y0, model.y0, model.u0[m:]]),
        y0=model.u0[:m],
    )
    if tracking_time is None:
        # For one loop this is the integral time: the reference's direct gain over the integral's.
        direct = ahead[:, indices_of(integrated, controlled)]
        rate = np.abs(np.linalg.eigvals(np.linalg.pinv(direct) @ KI)).max(initial=0)
    else:
        rate = 1 / tracking_time
    pull = rate if model.dt is None else min(rate * model.dt, 1.0)
    E = np.vstack([model.B[:, :m] - L @ model.D[:, :m], -pull * np.linalg.pinv(KI)])
    return LqgDesign(system, E, controlled, integrated)


def rest_map(model: LinearSystem, controlled: tuple[str, ...]) -> Array:
    """Return the map from the references and disturbances to the state and controls at rest."""
    A, B, C, D, states, inputs, outputs = balance(model.select(controlled))
    n, m, p = len(A), len(model.controls), len(controlled)
    whole = np.block([[A if model.dt is None else A - np.eye(n), B], [C, D]])
    wanted = np.hstack([np.eye(n + p, p, -n) / outputs, -whole[:, n + m :] / inputs[m:]])
    solution, _, rank, _ = np.linalg.lstsq(whole[:, : n + m], wanted, rcond=1e-12)
    if rank < n + p:
        raise InputError(
            f"{', '.join(model.controls)} cannot hold {', '.join(controlled)} at chosen values; "
            f"name up to {m} that they can in controlled=, and the rest serve as sensors"
        )
    return np.concatenate([states, inputs[:m]])[:, None] * solution


def keep_terms(law: LqgDesign, kept: Array, outputs: tuple[str, ...]) -> LqgDesign:
    """Return the law in which control i answers output j only where `kept[i, j]` is 1.

    Controls that hear different outputs get an observer each. The integrators stay shared, since a
    second one on the same error would be a mode that no feedback can move.
    """
    system, k = law.system, len(law.integrated)
    n, A, B, C, D = len(system.A) - k, system.A, system.B, system.C, system.D
    require_stable(
        LinearSystem(A[:n, :n], dt=system.dt),
        "the controller by itself",
        "its terms cannot be taken apart: lower the weights on the outputs",
    )
    patterns, copy_of = np.unique(kept, axis=0, return_inverse=True)
    fed = np.ones((len(patterns), len(system.disturbances)))
    heard = np.hstack([patterns[:, indices_of(law.controlled, outputs)], patterns, fed])
    summed = patterns[:, indices_of(law.integrated, outputs)]
    copies = range(len(patterns))
    whole = block_diag(*(A[:n, :n] for _ in copies), A[n:, n:])
    size = len(whole) - k
    whole[:size, size:] = np.vstack([A[:n, n:] * row for row in summed])
    reads = [C[:, :n] * (copy_of.ravel() == i)[:, None] for i in copies]
    split = system.replace(
        A=whole,
        B=np.vstack([*(B[:n] * row for row in heard), B[n:]]),
        C=np.hstack([*reads, C[:, n:] * summed[copy_of.ravel()]]),
        D=D * heard[copy_of.ravel()],
        states=[f"{name}_{i + 1}" for i in copies for name in system.states[:n]]
        + list(system.states[n:]),
        x0=np.concatenate([*(system.x0[:n] for _ in copies), system.x0[n:]]),
    )
    return LqgDesign(split, _unwinding(split, k, law), law.controlled, law.integrated)


def _unwinding(system: LinearSystem, k: int, full: LqgDesign) -> Array:
    """Return anti-windup on the last `k` states alone; the full law's speed, if that is stable."""
    A, C, size = system.A, system.C, len(system.A) - k
    observers = LinearSystem(A[:size, :size], A[:size, size:], C[:, :size], C[:, size:], system.dt)
    E = np.vstack([np.zeros((size, len(C))), np.linalg.pinv(observers.dc_gain())])
    own = len(full.E) - k
    E *= np.abs(full.E[own:] @ full.system.C[:, own:]).max(initial=0)
    for _ in range(20):
        if LinearSystem(A - 2 * E @ C, dt=system.dt).is_stable():
            break
        E /= 2
    return E


def sample(law: LqgDesign, dt: float) -> tuple[LinearSystem, Array]:
    """Return the discrete law and its anti-windup gain; by Tustin's rule if it is continuous."""
    if law.system.dt is not None:
        return law.system.discretize(dt), law.E
    cut = LinearSystem(law.system.A, law.E, law.system.C).discretize(dt, "tustin")
    return law.system.discretize(dt, "tustin"), cut.B @ np.linalg.inv(np.eye(len(cut.D)) + cut.D)
