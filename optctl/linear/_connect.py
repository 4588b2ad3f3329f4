"""Joining linear systems by the names of their signals."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl._core.names import indices_of

from ._convert import as_discrete, as_system
from ._matrices import state_at_rest
from ._system import LinearSystem


def connect(
    *systems: Any, inputs: Iterable[str] | None = None, outputs: Iterable[str] | None = None
) -> LinearSystem:
    """Join systems: each input is fed by the output of the same name, if there is one.

    Inputs that nothing feeds become the inputs of the whole, those of one name as one. States keep
    their order, and their names where those are unique. Where operating points disagree, that of
    the whole is the rest under the first value given for each input.

    Args:
        systems: Systems with the same sample time.
        inputs: The inputs to keep, in order; by default all that nothing feeds.
        outputs: The outputs to keep; by default all.

    Examples:
        >>> plant = LinearSystem([[0.0]], [[1.0]], inputs=["u"], outputs=["y"])
        >>> law = gain([[2.0, -2.0]], inputs=["r", "y"], outputs=["u"])
        >>> connect(plant, law).poles().real
        array([-2.])
    """
    parts = [as_system(system) for system in systems]
    times = [part.dt for part in parts if len(part.A)] or [part.dt for part in parts[:1]]
    if not parts or not np.allclose([t or 0 for t in times], times[0] or 0, rtol=1e-9, atol=0):
        raise InputError(f"connect needs systems with one sample time, but got {times}; discretize")
    sinks = [name for part in parts for name in part.inputs]
    sources = [name for part in parts for name in part.outputs]
    if twice := [name for name, number in Counter(sources).items() if number > 1]:
        raise InputError(f"two systems have the output {twice[0]!r}; rename one with replace()")
    free = [name for name in dict.fromkeys(sinks) if name not in sources]
    A, B, C, D = (block_diag(*(getattr(part, name) for part in parts)) for name in "ABCD")
    x0, u0, y0 = (np.concatenate([getattr(p, name) for p in parts]) for name in ("x0", "u0", "y0"))
    fed, external = _matches(sinks, sources), _matches(sinks, free)
    v0 = u0[[sinks.index(name) for name in free]]
    mismatch = fed @ y0 + external @ v0 - u0
    mismatch[np.abs(mismatch) <= 1e-12 * np.abs(u0)] = 0.0
    try:
        through = np.linalg.inv(np.eye(len(sinks)) - fed @ D)
    except np.linalg.LinAlgError:
        raise InputError("the feedthroughs form a loop with no solution; add a lag") from None
    A_whole, C_whole = A + B @ through @ fed @ C, C + D @ through @ fed @ C
    shift = _rest(A_whole, B @ through @ mismatch, times[0])
    marked = {name for part in parts for name in part.disturbances}
    matrices = A_whole, B @ through @ external, C_whole, D @ through @ external
    whole = LinearSystem(
        *matrices,
        dt=times[0],
        inputs=free,
        outputs=sources,
        states=_state_names(parts),
        disturbances=[name for name in free if name in marked],
        units={name: unit for part in parts for name, unit in part.units.items()},
        x0=x0 + shift,
        u0=v0,
        y0=y0 + C_whole @ shift + D @ through @ mismatch,
    )
    return whole.select(outputs, inputs)


def gain(
    D: ArrayLike,
    *,
    inputs: str | Iterable[str],
    outputs: str | Iterable[str],
    u0: ArrayLike | None = None,
    y0: ArrayLike | None = None,
) -> LinearSystem:
    """Return the static system `y - y0 = D (u - u0)`, which connects at any sample time.

    Examples:
        >>> gain([2.0, -2.0], inputs=["r", "y"], outputs="valve").dc_gain()
        array([[ 2., -2.]])
    """
    inputs, outputs = ([n] if isinstance(n, str) else list(n) for n in (inputs, outputs))
    B, C = np.zeros((0, len(inputs))), np.zeros((len(outputs), 0))
    return LinearSystem(np.zeros((0, 0)), B, C, D, inputs=inputs, outputs=outputs, u0=u0, y0=y0)


def close_loop(plant: Any, controller: Any) -> LinearSystem:
    """Return the loop of a linear plant and a linear controller, ready for an admissible set.

    Its inputs are the references, then the plant's inputs that the controller does not set. Its
    outputs are the plant's, then the controller's; its states likewise. As in `simulate`, sensors
    are read before the new inputs act, so feedthrough to a sensor adds a state `NAME_previous`.

    Args:
        plant: A system; a continuous one is sampled at the controller's rate.
        controller: IMC, LQG, PID or any controller with `as_system()`, or a discrete system whose
            inputs and outputs are named after the plant's.

    Examples:
        >>> from optctl import PID
        >>> close_loop(LinearSystem(0.9, 0.1, dt=1.0), PID(2.0, 5.0, dt=1.0))
        LinearSystem(2 states, inputs=['y1_ref'], outputs=['y1', 'u1'], dt=1.0)
    """
    law = controller.as_system() if hasattr(controller, "as_system") else as_system(controller)
    model = as_system(plant)
    model = model.discretize(law.dt) if law.dt else as_discrete(model, "close_loop")
    indices_of(law.outputs, model.inputs, "plant input")
    sensed = as_sensed(readings(model, law))
    read = {name: f"{name} as read" for name in sensed.outputs}
    both = sensed.replace(
        C=np.vstack([np.pad(model.C, ((0, 0), (0, len(sensed.A) - len(model.A)))), sensed.C]),
        D=np.vstack([model.D, sensed.D]),
        outputs=[*model.outputs, *read.values()],
        y0=np.concatenate([model.y0, sensed.y0]),
        units=model.units,
    )
    references = [name for name in law.inputs if name not in (*read, *model.inputs)]
    others = [name for name in model.inputs if name not in law.outputs]
    law = law.replace(inputs=[read.get(name, name) for name in law.inputs])
    return connect(both, law, inputs=references + others, outputs=model.outputs + law.outputs)


def readings(model: LinearSystem, law: LinearSystem) -> LinearSystem:
    """Return the model whose outputs are those of its outputs and states that a law reads."""
    signals = model.outputs + model.states
    sensors = [name for name in law.inputs if name in signals]
    rows = indices_of(sensors, signals)
    return model.replace(
        C=np.vstack([model.C, np.eye(len(model.A))])[rows],
        D=np.vstack([model.D, 0 * model.B])[rows],
        outputs=sensors,
        y0=np.concatenate([model.y0, model.x0])[rows],
    )


def as_sensed(model: LinearSystem) -> LinearSystem:
    """Return a discrete model as its sensors show it, which are read before the new inputs act.

    Each input with feedthrough adds the state `NAME_previous`. A continuous model stays as it is.
    """
    late = np.flatnonzero(model.D.any(axis=0))
    if model.dt is None or not len(late):
        return model
    return model.replace(
        A=block_diag(model.A, np.zeros((len(late), len(late)))),
        B=np.vstack([model.B, np.eye(len(model.inputs))[late]]),
        C=np.hstack([model.C, model.D[:, late]]),
        D=None,
        states=[*model.states, *(f"{model.inputs[j]}_previous" for j in late)],
        x0=np.concatenate([model.x0, model.u0[late]]),
    )


def _matches(rows: list[str], columns: list[str]) -> Array:
    return np.equal.outer(np.array(rows, object), np.array(columns, object)).astype(float)


def _state_names(parts: list[LinearSystem]) -> list[str]:
    """Return the states' names; one that is taken gets its system's position, as in `x1_2`."""
    names: list[str] = []
    for position, part in enumerate(parts, start=1):
        for name in part.states:
            while name in names:
                name = f"{name}_{position}"
            names.append(name)
    return names


def _rest(A: Array, drift: Array, dt: float | None) -> Array:
    """Return the state at which a constant drift is balanced."""
    rest = state_at_rest(A, drift, dt) if drift.any() else np.zeros(len(A))
    if rest is None:
        raise InputError(
            "the operating points disagree, and the whole has no rest; "
            "give connected signals the same u0 and y0"
        )
    return rest
