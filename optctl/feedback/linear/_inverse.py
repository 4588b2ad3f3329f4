"""The stable, causal inverse of a square discrete system, as feedback from its own state.

The aim is `G u = P e` for a given `P`. Both sides are multiplied from the left, one step at a time,
by factors that take a delay or a bad zero out of `G` and need no new state. Where a column of `P`
would turn noncausal or unstable, that column first gets the same delay or zero, with unit gain at
rest. At the end `G` has an invertible feedthrough and only good zeros, and `u` is solved for.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl.linear import LinearSystem, balance, reachable

_TOLERANCE = 1e-10
_RINGS_BELOW = -0.2
_EDGE = 1e-7


@dataclass
class Column:
    """One column of `P`, from one signal to every output, and the factors that it was given."""

    A: Array
    B: Array
    C: Array
    D: Array
    delay: int = 0
    zeros: list[complex] = field(default_factory=list)

    @classmethod
    def static(cls, gains: Array) -> "Column":
        return cls(np.zeros((0, 0)), np.zeros(0), np.zeros((len(gains), 0)), gains.copy())

    def multiply(self, numerator: Array, denominator: Array) -> None:
        """Put a filter ahead. Its polynomials have one length; the denominator's starts with 1."""
        order = len(denominator) - 1
        A, B = np.eye(order, k=-1), np.eye(order)[0]
        A[0] = -denominator[1:]
        C, D = numerator[1:] - numerator[0] * denominator[1:], numerator[0]
        self.A = np.block([[self.A, np.outer(self.B, C)], [np.zeros((order, len(self.A))), A]])
        self.B = np.concatenate([self.B * D, B])
        self.C = np.hstack([self.C, np.outer(self.D, C)])
        self.D = self.D * D

    def lag(self, pole: float) -> None:
        """Put `(1 - pole) z / (z - pole)` ahead."""
        self.multiply(np.array([1 - pole, 0.0]), np.array([1.0, -pole]))

    def prune(self) -> None:
        """Drop the states that no output shows."""
        size = np.linalg.norm(np.column_stack([self.C, self.D])) or 1.0
        seen = reachable(self.A.T, self.C.T / size, _TOLERANCE)
        if seen.shape[1] < len(self.A):
            self.A, self.B, self.C = seen.T @ self.A @ seen, seen.T @ self.B, self.C @ seen


@dataclass(frozen=True)
class Inverse:
    """`u = K x + K_d d + C f + D e`, `f+ = A f + B e`; `x` is the model's state."""

    K: Array
    K_d: Array
    A: Array
    B: Array
    C: Array
    D: Array

    def with_model(self, G: LinearSystem) -> LinearSystem:
        """Return the system from `e` to `u`, with a copy of `G`, which has only controls."""
        top = np.hstack([G.A + G.B @ self.K, G.B @ self.C])
        A = np.vstack([top, np.hstack([np.zeros((len(self.A), len(G.A))), self.A])])
        B, C = np.vstack([G.B @ self.D, self.B]), np.hstack([self.K, self.C])
        return LinearSystem(A, B, C, self.D, G.dt)


class Equation:
    """`G u = P e`, in balanced units. The disturbances are states of `G` that never change.

    Args:
        model: `G`, with its controls first.
        columns: `P`; changed in place.
        poles: For each output, the poles with which an error in it should die out.
    """

    def __init__(self, model: LinearSystem, columns: list[Column], poles: list[list[float]]):
        A, B, C, D, states, inputs, outputs = balance(model)
        self.n, m = len(A), len(model.controls)
        k = B.shape[1] - m
        if model.dt is None:
            speed = np.linalg.norm(A, 1) if A.any() else 1.0
            A, B, D = A / speed, B / speed, D / speed
            C, outputs = C / speed, outputs * speed
        self.A = np.block([[A, B[:, m:]], [np.zeros((k, self.n)), np.eye(k)]])
        self.B = np.vstack([B[:, :m], np.zeros((k, m))])
        self.C, self.D = np.hstack([C, D[:, m:]]), D[:, :m]
        self.scales = np.concatenate([states, inputs[m:]]), inputs[:m]
        self.columns, self.poles = columns, [list(row) for row in poles]
        for column in columns:
            column.C, column.D = column.C / outputs[:, None], column.D / outputs

    def remove_delays(self) -> None:
        """Look ahead in the outputs until the feedthrough is invertible."""
        for _ in range(self.n + 1):
            weights = self._blind_combination()
            if weights is None:
                return
            row = int(np.abs(weights).argmax())
            pole = self.poles[row].pop() if self.poles[row] else 0.0
            C = weights @ self.C
            C, D = C @ self.A - pole * C, C @ self.B
            size = np.linalg.norm(np.concatenate([C, D])) or 1.0
            self.C[row], self.D[row] = C / size, D / size
            for column in self.columns:
                reach = np.abs(weights) @ np.abs(np.column_stack([column.C, column.D])).sum(axis=1)
                if abs(weights @ column.D) > _TOLERANCE * reach:
                    column.multiply(np.array([0.0, 1.0]), np.array([1.0, 0.0]))
                    column.delay += 1
                C = weights @ column.C / size
                column.C[row], column.D[row] = C @ column.A - pole * C, C @ column.B
                column.prune()
        raise InputError("the model is singular: its outputs cannot be set one by one")

    def _remove_zeros(self, negligible: float) -> None:
        """Move the zeros whose inverse would grow or ring."""
        n = self.n
        spared = [i for i, spare in enumerate(self.poles) if any(self.poles) and not spare]
        least = [negligible if i in spared else 0.0 for i in range(len(self.columns))]
        steer = np.linalg.solve(self.D.T, self.B.T).T
        # Listed once: the steps fill in C, and rounding then scatters the zeros at the origin.
        waiting = _bad_zeros((self.A - steer @ self.C)[:n, :n], self.B[:n])
        while waiting:
            dynamics = self.A - steer @ self.C
            zeros, W = _nearest_mode(dynamics[:n, :n], waiting[0])
            for zero in zeros[: len(waiting)]:
                waiting.pop(int(np.abs(np.subtract(waiting, zero)).argmin()))
            # s = W x obeys s+ = Z s + N y, so feedback from s to y moves these zeros and no others.
            Z = W @ dynamics[:n, :n] @ W.T
            W = np.hstack([W, np.linalg.solve(Z - np.eye(len(Z)), W @ dynamics[:n, n:])])
            self._move(zeros, W, Z, W @ steer, least)

    def solve(self, negligible: float = 0.0) -> Inverse:
        """Return `u`, in the model's units.

        Sampling gives a ringing zero to an output with poles left over. The column of an output
        with none is spared that zero if its share is `negligible`. That saves a state, and the
        equation then holds only nearly.
        """
        self.remove_delays()
        self._remove_zeros(negligible)
        states, inputs = self.scales
        inverse = inputs[:, None] * np.linalg.inv(self.D)
        K = -inverse @ self.C / states
        return Inverse(
            K[:, : self.n],
            K[:, self.n :],
            scipy.linalg.block_diag(*(column.A for column in self.columns)),
            scipy.linalg.block_diag(*(column.B[:, None] for column in self.columns)),
            inverse @ np.hstack([column.C for column in self.columns]),
            inverse @ np.column_stack([column.D for column in self.columns]),
        )

    def _blind_combination(self) -> Array | None:
        """Return weights on the outputs whose sum no input moves at once; one output if it can."""
        lengths = np.linalg.norm(self.D, axis=1)
        if lengths.min() <= _TOLERANCE:
            return np.eye(len(lengths))[lengths.argmin()]
        left, values, _ = np.linalg.svd(self.D / lengths[:, None])
        if values[-1] > 10 * _TOLERANCE:
            return None
        weights = np.where(np.abs(left[:, -1]) > _TOLERANCE, left[:, -1], 0.0) / lengths
        return weights / np.abs(weights).max()

    def _move(self, zeros: list[complex], W: Array, Z: Array, N: Array, least: list[float]) -> None:
        negative = _is_negative(zeros[0])
        targets = [0.0 if negative else _mirror(zero) for zero in zeros]
        numerator, denominator = _polynomial(zeros), _polynomial(targets)
        numerator *= denominator.sum() / numerator.sum()
        for column, floor in zip(self.columns, least, strict=True):
            if _share(column, Z, N) > max(floor if negative else 0.0, 100 * _TOLERANCE):
                column.multiply(numerator, denominator)
                column.zeros += zeros
        row = int(np.linalg.norm(N, axis=0).argmax())
        spare = self.poles[row]
        if negative:
            targets = [spare.pop() if spare else 0.0 for _ in zeros]
        L = _place(Z, N[:, row], _polynomial(targets))
        self.C[row] += L @ W
        for column in self.columns:
            column.C[row] += L @ _tracker(column, Z, N)
            column.prune()


def _polynomial(roots: list[complex]) -> Array:
    return np.poly(roots).real.astype(float)


def _is_negative(zero: complex) -> bool:
    return zero.real < _RINGS_BELOW and abs(zero.imag) < -1e-3 * zero.real


def _mirror(zero: complex) -> complex:
    """Return the pole that makes a zero all-pass, or a damped one where that pole would ring."""
    angle = abs(np.angle(zero))
    if np.log(abs(zero)) > 0.1 * angle:
        return 1 / zero.conjugate()
    return zero / abs(zero) * np.exp(-angle)


def _bad_zeros(dynamics: Array, B: Array) -> list[complex]:
    """Return the zeros that are unstable or ring, the largest first."""
    values, left, right = scipy.linalg.eig(dynamics, left=True)
    # Rounding spreads the many zeros at the origin over a ring; those are badly conditioned.
    genuine = np.abs((left.conj() * right).sum(axis=0)) > _TOLERANCE
    driven = np.linalg.norm(left.T @ B, axis=1) > _TOLERANCE
    zeros = [complex(zero) for zero in values[(genuine & driven) | (np.abs(values) > 1 - _EDGE)]]
    return sorted((z for z in zeros if _is_negative(z) or abs(z) > 1 - _EDGE), key=abs)[::-1]


def _nearest_mode(dynamics: Array, near: complex) -> tuple[list[complex], Array]:
    """Return an eigenvalue, or a pair, and orthonormal rows that span its left eigenspace."""
    values, vectors = np.linalg.eig(dynamics.T)
    i = np.abs(values - near).argmin()
    zero, vector = complex(values[i]), vectors[:, i]
    zeros = [zero, zero.conjugate()] if zero.imag else [zero]
    span = np.column_stack([vector.real, vector.imag])[:, : len(zeros)]
    return zeros, np.linalg.qr(span)[0].T


def _tracker(column: Column, Z: Array, N: Array) -> Array:
    """Return the map from a column's state to `s`, where `s+ = Z s + N y`."""
    if not len(column.A):
        return np.zeros((len(Z), 0))
    return scipy.linalg.solve_sylvester(-Z, column.A, N @ column.C)


def _share(column: Column, Z: Array, N: Array) -> float:
    """Return how strongly a column drives the zeros' direction, from 0 to about 1."""
    miss = np.linalg.norm(_tracker(column, Z, N) @ column.B - N @ column.D)
    zero = np.linalg.eigvals(Z)[0]
    point = zero / min(abs(zero), 1.0)  # inside the circle, delays would make any share look small
    state = np.linalg.solve(point * np.eye(len(column.A)) - column.A, column.B)
    size = np.linalg.norm(np.abs(column.C) @ np.abs(state) + np.abs(column.D))
    return float(miss / (np.linalg.norm(N) * size)) if size else 0.0


def _place(Z: Array, b: Array, polynomial: Array) -> Array:
    """Return `k` that gives `Z - b k` this characteristic polynomial (Ackermann's formula)."""
    powers = [np.linalg.matrix_power(Z, i) for i in range(len(Z) + 1)]
    reach = np.column_stack([power @ b for power in powers[:-1]])
    return np.linalg.solve(reach, np.tensordot(polynomial[::-1], powers, axes=1))[-1]
