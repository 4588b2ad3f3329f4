"""A discrete linear model with other gains, time constants and dead times."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, fractional_matrix_power

from optctl._core.arrays import Array
from optctl._core.errors import SizeLimitError
from optctl.linear import MAX_DELAY_STATES, LinearSystem


@dataclass(frozen=True)
class _Taps:
    """A model whose states that only hold past inputs are told from the others.

    Attributes:
        past: The input and the age in samples that each such state holds, by its index.
        moving: The indices of the other states.
        effects: For each input, a column for each age: its effect on those, then on the outputs.
    """

    past: dict[int, tuple[int, int]]
    moving: list[int]
    effects: list[Array]

    @classmethod
    def of(cls, model: LinearSystem) -> "_Taps":
        n, m = model.B.shape
        whole = np.block([[model.A, model.B], [model.C, model.D]])
        copies: dict[int, list[int]] = {}
        for i in np.flatnonzero(np.count_nonzero(whole[:n], axis=1) == 1).tolist():
            if whole[i].sum() == 1:
                copies.setdefault(int(whole[i].argmax()), []).append(i)
        held = {n + j: (j, 0) for j in range(m)}
        for source in (queue := list(held)):
            for i in copies.get(source, ()):
                held[i] = held[source][0], held[source][1] + 1
                queue.append(i)
        moving = [i for i in range(n) if i not in held]
        rows = [*moving, *range(n, len(whole))]
        oldest = max(age for _, age in held.values())
        effects = [np.zeros((len(rows), oldest + 1)) for _ in range(m)]
        for column, (j, age) in held.items():
            effects[j][:, age] += whole[rows, column]
        return cls({i: held[i] for i in held if i < n}, moving, effects)

    def dead_samples(self, j: int) -> float:
        """Return the age at which an input first acts. A fraction is spread over two ages."""
        effect = np.abs(np.pad(self.effects[j], ((0, 0), (0, 1))))
        first = int(effect.any(axis=0).argmax())
        now, later = effect[effect[:, first] > 0][:, [first, first + 1]].sum(axis=0)
        return first + float(later / (now + later) if now else 0.0)


def dead_times(model: LinearSystem) -> dict[str, float]:
    """Return the seconds for which each input only passes through a chain of delay states."""
    taps = _Taps.of(model)
    return {name: taps.dead_samples(j) * (model.dt or 0.0) for j, name in enumerate(model.inputs)}


def linear_variant(
    model: LinearSystem,
    gain: Mapping[str, float],
    time_scale: Mapping[str, float],
    dead_time: Mapping[str, float],
    delay: float = 0.0,
) -> LinearSystem:
    """Return a model with, for some inputs, factors on gain and time constants, and dead times.

    An input's longer dead times change in proportion to its shortest. `delay` is added for every
    control. Part of a sample is interpolated between the two whole ones. The model's states become
    outputs, since inputs with different time scales each need a copy of them.
    """
    taps, dt, m = _Taps.of(model), model.dt or 1.0, len(model.inputs)
    n, effects = len(taps.moving), []
    for j, name in enumerate(model.inputs):
        ages, own = np.arange(taps.effects[j].shape[1], dtype=float), taps.dead_samples(j)
        if name in dead_time:
            ages = (
                ages * dead_time[name] / dt / own if own >= 1 else ages + dead_time[name] / dt - own
            )
        ages = ages.clip(0) + delay / dt * (name in model.controls)
        if ages.max() > 2 * MAX_DELAY_STATES:
            raise SizeLimitError(f"{name} would act {ages.max():.0f} samples late; sample slower")
        count = max(len(ages), int(np.ceil(ages[taps.effects[j].any(axis=0)].max(initial=0))) + 1)
        spread = (1 - np.abs(ages[:, None] - np.arange(count))).clip(0)
        effects.append(gain.get(name, 1.0) * taps.effects[j] @ spread)

    # The state is a copy of the moving states for each time scale, then each input's past.
    scales = [time_scale.get(name, 1.0) for name in model.inputs]
    copies = {scale: _slowed(model.A[np.ix_(taps.moving, taps.moving)], scale) for scale in scales}
    A = block_diag(
        *(A for A, _ in copies.values()), *(np.eye(e.shape[1] - 1, k=-1) for e in effects)
    )
    size, first = len(A), n * len(copies) + np.cumsum([0, *(e.shape[1] - 1 for e in effects)])
    update = np.hstack([A, np.zeros((size, m))])
    states = np.zeros((len(model.states), size + m))
    states[taps.moving, : first[0]] = np.tile(np.eye(n), len(copies))
    output = model.C @ states
    for j, effect in enumerate(effects):
        columns, top = [size + j, *range(first[j], first[j + 1])], n * list(copies).index(scales[j])
        update[top : top + n, columns] = copies[scales[j]][1] @ effect[:n]
        update[columns[1:2], size + j] = 1.0
        output[:, columns] = effect[n:]
    for i, (j, age) in taps.past.items():
        states[i, first[j] + age - 1] = 1.0
    shown = [i for i, name in enumerate(model.states) if name not in model.outputs + model.inputs]
    output = np.vstack([output, states[shown]])
    return model.replace(
        A=update[:, :size],
        B=update[:, size:],
        C=output[:, :size],
        D=output[:, size:],
        outputs=[*model.outputs, *(model.states[i] for i in shown)],
        states=[f"variant_{i}" for i in range(size)],
        x0=None,
        y0=[*model.y0, *model.x0[shown]],
    )


def _slowed(A: Array, scale: float) -> tuple[Array, Array]:
    """Return `A` with its time constants scaled, and the factor on `B` that keeps the gain."""
    n, one = len(A), np.eye(len(A))
    if scale == 1 or not n:
        return A, one
    whole, poles = np.block([[A, one], [0 * one, one]]), np.linalg.eigvals(A)
    if ((poles.real < 1e-6) & (np.abs(poles.imag) < 1e-6)).any():
        # No continuous model has these poles, so the bilinear map stands in for the logarithm.
        both = np.eye(2 * n)
        slow = np.linalg.solve(
            (scale - 1) * whole + (scale + 1) * both, (scale + 1) * whole + (scale - 1) * both
        )
    else:
        slow = fractional_matrix_power(whole, 1 / scale).real
    return slow[:n, :n], slow[:n, n:]
