"""The least-squares search of a parameter fit, and the spread of its result."""

from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InfeasibleError, InputError, SolverError
from optctl._core.progress import progress

from ._model import TOLERANCE, Replay

_MOST_SIMULATIONS = 100
_RESOLUTION = 1e3 * TOLERANCE  # relative; what is smaller may be the integrator's error


class Search:
    """Least squares over `z`: the logarithm of a parameter over its guess, or else its change."""

    def __init__(self, replay: Replay, guess: Array, is_linear: Any, data: Array) -> None:
        self._replay, self._guess, self._is_linear, self._data = replay, guess, is_linear, data
        self._unit, self._is_read = np.where(guess == 0, 1.0, guess), np.isfinite(data)
        self.z = np.zeros(len(guess))
        try:
            first = replay.values(guess)[0]
        except InfeasibleError as error:
            raise InputError(
                f"with the first guesses the plant fails: {error}; improve them with "
                "with_parameters, or check the log's units and initial="
            ) from None
        size = np.maximum(np.nanmax(np.abs(data), axis=0), np.abs(first).max(axis=0) * 1e-3)
        self.floor = _RESOLUTION * np.where(size > 0, size, 1.0)

    def parameters(self, z: Array) -> Array:
        """Return the parameters at a point of the search."""
        logarithmic = self._guess * np.exp(np.clip(z, -100, 100))
        return np.where(self._is_linear, self._guess + self._unit * z, logarithmic)

    def misfit(self, traces: Array) -> Array:
        """Return each signal's root-mean-square residual."""
        return np.sqrt(np.nanmean((traces - self._data) ** 2, axis=0))

    def run(self, noise: Array) -> None:
        """Move `z` to the minimum under this noise."""
        from scipy.optimize import least_squares

        self.noise, begin, simulations = noise, self.z, iter(range(_MOST_SIMULATIONS + 1))
        weights = np.broadcast_to(1 / noise, self._data.shape)[self._is_read]

        def residuals(step: Array) -> Array:
            report(next(simulations))
            try:
                traces = self._replay.values(self.parameters(begin + step))[0]
            except InfeasibleError:
                return np.full(len(weights), np.nan)  # the solver then tries a shorter step
            return weights * (traces - self._data)[self._is_read]

        def slope(step: Array) -> Array:
            theta = self.parameters(begin + step)
            J = self._replay.slope(theta, np.where(self._is_linear, self._unit, theta))
            return weights[:, None] * J[self._is_read.ravel()]

        with progress("fitting") as report:
            try:
                found = least_squares(
                    residuals, 0 * begin, slope, ftol=1e-7, xtol=1e-10, max_nfev=_MOST_SIMULATIONS
                )
            except InfeasibleError as error:
                raise SolverError(
                    f"the fit failed on a trial plant: {error}; improve the guesses"
                ) from None
        if not found.success:
            raise SolverError(
                f"the fit did not converge in {_MOST_SIMULATIONS} simulations; improve the "
                "guesses, or fit fewer parameters"
            )
        self.z, self._slope = begin + found.x, found.jac

    def run_and_weigh(self) -> None:
        """Fit, and estimate the noise from the residuals, in turn until the two agree."""
        noise = np.maximum(np.nanstd(self._data, axis=0), 1e3 * self.floor)
        readings = self._is_read.sum()
        for _ in range(6):
            self.run(noise)
            misfit = self.misfit(self._replay.values(self.parameters(self.z))[0])
            noise = np.maximum(misfit * np.sqrt(readings / (readings - len(self.z))), self.floor)
            change = noise / self.noise
            if change.max() < 1.02 * change.min():
                break
        weights = np.broadcast_to(change, self._data.shape)[self._is_read]
        self.noise, self._slope = noise, self._slope / weights[:, None]

    def spread(self) -> tuple[Array, Array]:
        """Return the standard errors and the correlation, from the inverse of `J' J`."""
        lengths = np.linalg.norm(self._slope, axis=0)
        lengths[lengths == 0] = 1.0
        _, sizes, directions = np.linalg.svd(self._slope / lengths, full_matrices=False)
        half = directions.T / np.maximum(sizes, 1e-3 * _RESOLUTION)
        is_seen = sizes > _RESOLUTION
        is_free = np.abs(directions[~is_seen]).max(axis=0, initial=0.0) > 1e-3
        half[np.ix_(~is_free, ~is_seen)] = 0.0  # rounding, which must not count as uncertainty
        deviations = np.linalg.norm(half, axis=1)
        steps = np.abs(np.where(self._is_linear, self._unit, self.parameters(self.z)))
        errors = np.where(is_free, np.inf, deviations / lengths * steps)
        return errors, half @ half.T / np.outer(deviations, deviations)
