"""An admissible set's rows over one vector, and how the model moves that vector."""

from typing import cast

import numpy as np

from optctl._core.arrays import Array
from optctl._core.names import indices_of
from optctl.linear import LinearSystem, limit_rows

from ._disturbance import Disturbance
from ._margins import deepest
from ._prediction import MATRICES, held_inputs
from ._rows import Rows


class Space:
    """The vector `z` of all that a set's rows read, as a deviation from the operating point.

    Attributes:
        H: The rows of the set, which is `H z <= h`.
        h: Their bounds.
    """

    def __init__(self, rows: Rows) -> None:
        self._set, self.system = rows, rows.system
        system = self.system
        blocks = [getattr(rows, name) for name in MATRICES]
        self.H = np.hstack(blocks)
        self._cuts = np.cumsum([block.shape[1] for block in blocks])[:-1]
        x, v, d, v_prev, y, dx, dd = np.split(np.eye(self.H.shape[1]), self._cuts)
        self._x, self._y, self._dx = x, y, dx
        self._u, self._du = np.vstack([v, d]), np.vstack([v - v_prev, dd])
        self._keep_inputs = (v + v_prev).T @ v + d.T @ d
        self._controls = v
        self._held = held_inputs(system, measured=rows.disturbance is None)
        self._outputs = indices_of(rows.limited_outputs, system.outputs) if len(y) else []
        self._noise = None if rows.disturbance is None else Disturbance(rows.disturbance, system)
        origin = x.T @ system.x0 + y.T @ system.y0[self._outputs]
        self.h = rows.h - self.H @ (origin + self._keep_inputs @ self._u.T @ system.u0[self._held])

    def _drift(self, model: LinearSystem) -> Array:
        """Return the next state at the set's operating point, with the disturbance centered."""
        system = self.system
        dx, du = system.x0 - model.x0, (system.u0 - model.u0)[self._held]
        drift = model.A @ dx + model.B[:, self._held] @ du - dx
        return drift + (self._noise.entry(model) @ self._noise.offset(model) if self._noise else 0)

    def one_step_later(self, T: Array, b: Array, model: LinearSystem) -> tuple[Array, Array]:
        """Return what must hold now for `T z <= b` to hold next, with the inputs held."""
        A, B = model.A, model.B[:, self._held]
        on_state, on_v, on_d, on_v_prev, on_outputs, on_change, _ = np.hsplit(T, self._cuts)
        later, both = np.hstack([on_v + on_v_prev, on_d]) @ self._u, on_state + on_change
        new_state, _, _, _, new_outputs, new_change, _ = np.hsplit(later, self._cuts)  # views
        if self._set.incremental:
            C, D = model.C[self._outputs], model.D[self._outputs][:, self._held]
            both += on_outputs @ C
            new_state += on_state
            new_outputs += on_outputs
            new_change += both @ A
            return later + (both @ B + on_outputs @ D) @ self._du, b
        new_state += both @ A - on_change
        later += both @ B @ self._u
        pushed = self._noise.support(both @ self._noise.entry(model)) if self._noise else 0
        return later, b - both @ self._drift(model) - pushed

    def limits(self, model: LinearSystem) -> tuple[Array, Array, list[str]]:
        """Return the limits as `T z <= b`, and their names."""
        system, held, rows = self.system, self._held, limit_rows(model, self._set.limits)
        C, D = rows.Sy @ model.C + rows.Sx, rows.Sy @ model.D + rows.Su
        dt = cast(float, model.dt)
        Cr, Dr = (rows.Ry @ model.C + rows.Rx) / dt, (rows.Ry @ model.D + rows.Ru) / dt
        names = [f"{rows.limits[i].name!r:.120}" for i in rows.source]
        rates = Cr @ self._dx + Dr[:, held] @ self._du
        if self._set.incremental:
            y = self._y + model.D[self._outputs][:, held] @ self._du
            T = rows.Sy[:, self._outputs] @ y + rows.Sx @ self._x + rows.Su[:, held] @ self._u
            return T + rates, rows.s, names
        T = C @ self._x + D[:, held] @ self._u + rates
        b = rows.s - C @ (system.x0 - model.x0) - D[:, held] @ (system.u0 - model.u0)[held]
        if noise := self._noise:
            b -= noise.share(D) @ noise.offset(model)
            b -= noise.support(noise.share(D + Dr)) + noise.support(noise.share(-Dr))
        # A rate that the references do not enter is history by now: it counts from the next step.
        past = rates.any(axis=1) & ~(T @ self._controls.T).any(axis=1)
        T[past], b[past] = self.one_step_later(T[past], b[past], model)
        return T, b, names

    def rest(self) -> Array:
        """Return a steady state that is as deep inside the set as any."""
        system, held = self.system, self._held
        pushes = np.column_stack([system.B[:, held], self._drift(system)])
        to_rest = np.eye(len(system.A)) - system.A
        x = np.linalg.solve(to_rest, pushes)
        x += np.linalg.solve(to_rest, pushes - to_rest @ x)
        u = np.eye(len(held), len(held) + 1)
        y = (system.C @ x + system.D[:, held] @ u)[self._outputs]
        points = self._x.T @ x + self._keep_inputs @ self._u.T @ u + self._y.T @ y
        rows = self.H @ points[:, :-1]
        terms = (np.abs(self.H) @ np.abs(points[:, :-1])).max(axis=0, initial=0)
        rows[np.abs(rows) <= 1e-11 * terms] = 0
        moves = rows.any(axis=1)
        slack = (self.h - self.H @ points[:, -1])[moves]
        return points @ np.append(deepest(rows[moves], slack, np.ones(len(slack)))[0], 1.0)
