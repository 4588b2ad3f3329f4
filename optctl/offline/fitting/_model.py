"""A plant's response to logged inputs, and its slope in the parameters."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import casadi
import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_vector
from optctl._core.errors import InfeasibleError, InputError
from optctl._core.names import indices_of
from optctl.plants import NonlinearPlant, scales

from ._buffered import Buffered

Initial: TypeAlias = Mapping[str, float] | ArrayLike | Callable[[Mapping[str, Any]], Any] | None

TOLERANCE = 1e-9


class Replay:
    """Integrates a plant under inputs that are held between the logged times.

    Args:
        plant: The plant, with the parameters' first guesses.
        names: The parameters that vary.
        time: The logged times.
        inputs: A row for each of the plant's inputs, a column for each time.
        signals: The outputs and states to return.
        initial: As for `fit_parameters`.
    """

    def __init__(
        self,
        plant: NonlinearPlant,
        names: Sequence[str],
        time: Array,
        inputs: Array,
        signals: Sequence[str],
        initial: Initial,
    ) -> None:
        self._plant, self._names, self._time, self._inputs = plant, names, time - time[0], inputs
        n, k = len(plant.states), len(names)
        self._size = scales(plant)[:n]  # the states are scaled, so that one tolerance suits all
        x, u, p, steps = (casadi.SX.sym("s", size) for size in (n, len(plant.inputs), k, k))
        rate, y, valid = plant.function(names)(self._size * x, u, p)
        rate, every = rate / self._size, casadi.vertcat(y, u, self._size * x)
        chosen = every[indices_of(signals, plant.outputs + plant.inputs + plant.states)]
        S = casadi.SX.sym("S", n, k)  # how far a step in each parameter has moved the state
        both, seeds = casadi.vertcat(x, casadi.vec(S)), casadi.vertcat(S, casadi.diag(steps))
        S_rate, moved = (casadi.jacobian(e, casadi.vertcat(x, p)) @ seeds for e in (rate, chosen))
        self._rate = Buffered([x, u, p], [rate])
        self._both_rates = Buffered([both, u, p, steps], [casadi.horzcat(rate, S_rate)])
        A, bands = casadi.jacobian(rate, x), casadi.SX(2 * n - 1, n)
        for j in range(n):
            bands[n - 1 - j : 2 * n - 1 - j, j] = A[:, j]
        self._bands = Buffered([x, u, p], [bands.T])
        self._sense = casadi.Function("sense", [x, u, p], [chosen, valid]).map(len(time))
        self._moved = casadi.Function("moved", [both, u, p, steps], [moved.T]).map(len(time))
        changes = np.flatnonzero(np.diff(inputs[:, :-1]).any(axis=0)) + 1
        self._spans = list(pairwise([0, *changes.tolist(), len(time) - 1]))
        self._start = self._starter(initial, dict(zip(plant.inputs, inputs[:, 0], strict=True)))

    def values(self, theta: Array) -> tuple[Array, Array]:
        """Return the signals and the conditions of validity, a row a time; or `InfeasibleError`."""
        self._rate.inputs[2][:] = theta
        states = self._integrate(self._rate, self._start(theta)[0] / self._size)
        traces, conditions = (part.full() for part in self._sense(states.T, self._inputs, theta))
        return _finite(traces.T), conditions.reshape(-1, len(states)).T

    def slope(self, theta: Array, steps: Array) -> Array:
        """Return the change of the flattened signals for a step in each parameter."""
        x, moved = self._start(theta)
        self._both_rates.inputs[2][:], self._both_rates.inputs[3][:] = theta, steps
        first = np.vstack([x, (moved * steps).T]) / self._size
        states = self._integrate(self._both_rates, first.ravel())
        return _finite(self._moved(states.T, self._inputs, theta, steps).full().T)

    def _integrate(self, rates: Buffered, first: Array) -> Array:
        """Return the state at each time. LSODA starts anew wherever an input jumps."""
        from scipy.integrate import ODEintWarning, odeint

        (state, u, theta, *_), (rate,), n = rates.inputs, rates.outputs, len(self._size)

        def derivative(x: Array, _: float) -> Array:
            state[:] = x
            rates.run()
            return rate

        def jacobian(x: Array, _: float) -> Array:
            """Return the bands of its diagonal blocks, which are all that a stiff step needs."""
            for place, values in zip(self._bands.inputs, (x[:n], u, theta), strict=True):
                place[:] = values
            self._bands.run()
            return np.tile(self._bands.outputs[0].reshape(-1, n), len(x) // n)

        states = np.tile(first, (len(self._time), 1))
        accuracy = {"rtol": TOLERANCE, "atol": TOLERANCE, "mxstep": 20_000}
        options = {**accuracy, "Dfun": jacobian, "ml": n - 1, "mu": n - 1}
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            for begin, end in self._spans:
                u[:], time = self._inputs[:, begin], self._time[begin : end + 1]
                try:
                    span = odeint(derivative, states[begin], time, tcrit=time[-1:], **options)
                except ODEintWarning:
                    span = np.nan
                states[begin : end + 1] = span
                if not np.isfinite(states[end]).all():
                    raise InfeasibleError(f"it cannot be integrated from {time[0]:g} s on")
        return states

    def _starter(
        self, initial: Initial, first: Mapping[str, float]
    ) -> Callable[[Array], tuple[Array, Array]]:
        """Return the function from the parameters to the first state and its slope in them."""
        plant, n = self._plant, len(self._plant.states)
        if initial is None or isinstance(initial, Mapping):
            return self._resting(initial or first)
        p = casadi.SX.sym("p", len(self._names))
        if callable(initial):
            symbols = dict(zip(self._names, casadi.vertsplit(p), strict=True))
            x = casadi.vertcat(casadi.SX(0, 1), *initial({**plant.parameter_values, **symbols}))
            if x.shape != (n, 1):
                raise InputError(f"initial must return {n} values: {', '.join(plant.states)}")
        else:
            x = casadi.SX(as_vector(initial, "the initial state", n))
        function = casadi.Function("start", [p], [x, casadi.jacobian(x, p)])
        return lambda theta: (function(theta)[0].full().ravel(), function(theta)[1].full())

    def _resting(self, fixed: Mapping[str, float]) -> Callable[[Array], tuple[Array, Array]]:
        plant, n = self._plant, len(self._plant.states)
        if set(plant.states) <= set(fixed):  # a steady state, or the state by name
            return self._starter([fixed[name] for name in plant.states], {})
        guess = plant.trim(fixed)
        by_priority = dict.fromkeys([*fixed, *plant.disturbances, *plant.inputs])
        held = list(by_priority)[: len(plant.inputs)]
        z, p = casadi.SX.sym("z", len(plant.nominal)), casadi.SX.sym("p", len(self._names))
        rate, y, _ = plant.function(self._names)(z[:n], z[n:], p)
        symbols = casadi.vertsplit(casadi.vertcat(z, y))
        every = dict(zip([*plant.nominal, *plant.outputs], symbols, strict=True))
        rows = [z[i] if s in plant.accumulating else rate[i] for i, s in enumerate(plant.states)]
        rest = casadi.vertcat(*rows, *(every[name] for name in held))
        slopes = casadi.Function("rest", [z, p], [casadi.jacobian(rest, v) for v in (z, p)])
        size = scales(plant)

        def start(theta: Array) -> tuple[Array, Array]:
            try:
                trial = plant.with_parameters(**dict(zip(self._names, theta.tolist(), strict=True)))
            except InputError as error:
                raise InfeasibleError(str(error)) from None
            steady = trial.trim({name: guess[name] for name in held}, guess=guess)
            in_z, in_p = (M.full() for M in slopes(np.concatenate([steady.x, steady.u]), theta))
            weight = np.abs(in_z * size).max(axis=1, keepdims=True)
            weight[weight == 0] = 1.0
            moved = np.linalg.lstsq(in_z * size / weight, -in_p / weight)[0]
            return steady.x, (size[:, None] * moved)[:n]

        return start


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise InfeasibleError("its outputs, or their slopes, are not finite")
    return values
