"""The step of the extended Kalman filter, in square-root form so that it also holds in float."""

import math

from optctl.laws import (
    FALLBACK,
    OK,
    SINGLE,
    Integers,
    Law,
    Matrix,
    State,
    Vector,
    add_scaled,
    all_finite,
    clip,
    copy,
    dot,
    fill,
    gather,
    kernel,
)
from optctl.plants import Delay, SampledModel

_ITERATIONS = 25  # of the search for the first estimate
_REACH = 5.0  # how far that search can go in all, in scales
_MISFIT = 30.0  # the squared surprise past which the plant is not at a rest of the model
_SURPRISED = 3.0  # the mean squared surprise, which should be 1, past which the drifts grow
_MOST_BOOST = 1e6


class KalmanLaw(Law):
    """Estimates x: the states, the parameters and the biases. Its covariance is S S', in scales.

    Attributes:
        sensors: The place of each sensor among the model's signals.
        comes_to_rest: For each state, whether it does so, unlike one that accumulates.
        noise: The standard deviation of each sensor's noise.
        scale: The typical size of each entry of x.
        nominal: The first guess of x.
        lowest: The lowest value of each entry of x.
        highest: The highest.
        prior: The standard deviation of the first guess, over the scale.
        loose: The same, for a plant that the model cannot explain.
        drift: The standard deviation of what one sample adds, over the scale.
        fastest: The most that this may grow to.
        slopes: What a change of each entry of x, by its scale, does to the states or the sensors.
        surprise: A running mean of the sensors' squared errors over their expected ones.
        boost: The factor on the drifts, which grows while the surprise is large.
    """

    model: SampledModel
    delay: Delay
    sensors: Integers
    comes_to_rest: Integers
    noise: Vector
    scale: Vector
    nominal: Vector
    lowest: Vector
    highest: Vector
    prior: Vector
    loose: Vector
    drift: Vector
    fastest: Vector
    S: State[Matrix]
    wide: State[Matrix]
    slopes: State[Matrix]
    signals: State[Vector]
    base: State[Vector]
    change: State[Vector]
    row: State[Vector]
    surprise: State[float]
    boost: State[float]
    started: State[bool]

    @kernel
    def reset(self) -> None:
        """Forget the past. The next sample is taken to be at rest."""
        copy(self.nominal, self.x)
        self.started, self.surprise, self.boost = False, 1.0, 1.0

    @kernel
    def step(self) -> int:
        """Move the estimate on under the last inputs, and correct it by the sensors."""
        if not self.started:
            self.delay.rest(self.d)
            self.started = True
            stillness = 1e-5 if SINGLE else 1e-7
            misfit = self.settle(self.prior, stillness, _ITERATIONS)
            if not math.isfinite(misfit):  # a stride left the model's domain, so take shorter ones
                misfit = self.settle(self.prior, stillness, 4 * _ITERATIONS)
            if misfit <= _MISFIT or math.isfinite(self.settle(self.loose, 0.01, _ITERATIONS)):
                return OK
            return self.give_up()
        self.delay.push(self.d)
        fill(self.change, 0.0)
        if not (self.predict() and self.differentiate(False)):
            return self.give_up()
        misfit = self.take_in_sensors() / len(self.y)
        self.surprise += 0.1 * (min(misfit, 50.0) - self.surprise)
        factor = 1.5 if self.surprise > _SURPRISED and misfit > 1 else 0.95
        self.boost = clip(factor * self.boost, 1.0, _MOST_BOOST)
        self.correct(1.0)
        return OK if all_finite(self.x) else self.give_up()

    @kernel
    def skip(self) -> None:
        """Follow the model, under the inputs that came with the last measurement."""
        if self.started:
            copy(self.delay.ring[self.delay.newest], self.d)
            self.delay.push(self.d)
            self.predict()

    @kernel
    def give_up(self) -> int:
        """Start anew at the next sample, since the model is not defined at the estimate."""
        if not all_finite(self.x):
            copy(self.nominal, self.x)
        self.started = False
        return FALLBACK

    @kernel
    def look(self, moves: bool, values: Vector) -> None:
        """Write the states after a sample if it moves, and else the sensors."""
        self.model.place(self.x, self.delay.acting)
        if moves:
            self.model.cross()
            copy(self.model.method.whole.argument, values[: len(self.model.start)])
        else:
            self.model.method.read(self.signals)
            gather(self.signals, self.sensors, values)

    @kernel
    def differentiate(self, moves: bool) -> bool:
        """Fill `base` with what `look` gives, and `slopes`. Return whether they are finite."""
        size = len(self.model.start) if moves else len(self.y)
        if moves:
            self.model.relax()
            self.model.place(self.x, self.delay.acting)
            self.model.advance(self.delay.acting)
        fill(self.base, 0.0)
        self.look(moves, self.base)
        is_finite = all_finite(self.base)
        for j in range(len(self.x)):
            before = self.x[j]
            self.x[j] += (1e-3 if SINGLE else 1e-7) * (self.scale[j] + abs(before))
            share = (self.x[j] - before) / self.scale[j]
            self.look(moves, self.slopes[j])
            self.x[j] = before
            for i in range(size):
                self.slopes[j, i] = (self.slopes[j, i] - self.base[i]) / share
                is_finite = is_finite and math.isfinite(self.slopes[j, i])
        return is_finite

    @kernel
    def predict(self) -> bool:
        """Move x and S on by a sample. Return whether the model is defined on the way."""
        n, size, wide = len(self.model.start), len(self.x), self.wide
        if not self.differentiate(True):
            return False
        copy(self.base, self.x[:n])
        for i in range(size):
            fill(wide[i], 0.0)
            if i < n:
                for j in range(size):
                    add_scaled(self.slopes[j, i] / self.scale[i], self.S[j], wide[i][:size])
            else:
                copy(self.S[i], wide[i][:size])
            wide[i, size + i] = min(self.boost * self.drift[i], self.fastest[i])
        # The new S has the same products of rows as `wide`, by Gram and Schmidt's method.
        for i in range(size):
            fill(self.S[i], 0.0)
            for j in range(i):
                self.S[i, j] = dot(wide[i], wide[j])
                add_scaled(-self.S[i, j], wide[j], wide[i])
            self.S[i, i] = math.sqrt(dot(wide[i], wide[i]))
            for k in range(2 * size):
                wide[i, k] /= max(self.S[i, i], 1e-30)
        return True

    @kernel
    def take_in_sensors(self) -> float:
        """Add each sensor's news to `change`, and return the sum of the squared surprises."""
        misfit = 0.0
        for i in range(len(self.y)):
            misfit += self.take_in(i, self.y[i] - self.base[i], self.noise[i])
        return misfit

    @kernel
    def take_in(self, column: int, error: float, noise: float) -> float:
        """Take in one measurement, whose slopes are a column of `slopes`, by Potter's method."""
        fill(self.row, 0.0)
        for j in range(len(self.x)):
            add_scaled(self.slopes[j, column], self.S[j], self.row)
            error -= self.slopes[j, column] * self.change[j]
        variance = dot(self.row, self.row) + noise * noise
        shrink = 1 / (1 + noise / math.sqrt(variance))
        for j in range(len(self.x)):
            gain = dot(self.S[j], self.row) / variance
            self.change[j] += gain * error
            add_scaled(-shrink * gain, self.row, self.S[j])
        return error * error / variance

    @kernel
    def correct(self, share: float) -> None:
        """Apply a share of `change`. A parameter that this takes out of its range goes back to it,
        and all that is correlated with it follows."""
        size = len(self.x)
        for j in range(size):
            self.x[j] += share * self.change[j] * self.scale[j]
        for j in range(len(self.model.start), size):
            excess = (self.x[j] - clip(self.x[j], self.lowest[j], self.highest[j])) / self.scale[j]
            if excess != 0.0:
                pull = excess / max(dot(self.S[j], self.S[j]), 1e-30)
                for i in range(size):
                    self.x[i] -= pull * dot(self.S[i], self.S[j]) * self.scale[i]
        for j in range(len(self.model.start), size):
            self.x[j] = clip(self.x[j], self.lowest[j], self.highest[j])

    @kernel
    def settle(self, prior: Vector, stillness: float, iterations: int) -> float:
        """Find the likeliest rest under the inputs and the sensors, and return its misfit."""
        misfit = math.inf
        copy(self.nominal, self.x)
        for _ in range(iterations):
            for j in range(len(self.x)):
                fill(self.S[j], 0.0)
                self.S[j, j] = prior[j]
                self.change[j] = (self.nominal[j] - self.x[j]) / self.scale[j]
            if not self.differentiate(True):
                return math.inf
            misfit = 0.0
            for i in range(len(self.model.start)):
                if self.comes_to_rest[i]:
                    self.slopes[i, i] -= self.scale[i]
                    misfit += self.take_in(i, self.x[i] - self.base[i], stillness * self.scale[i])
            if not self.differentiate(False):
                return math.inf
            misfit += self.take_in_sensors()
            longest = 0.0
            for i in range(len(self.model.start)):
                longest = max(longest, abs(self.change[i]) / (1 + abs(self.x[i]) / self.scale[i]))
            self.correct(min(1.0, _REACH / iterations / max(longest, 1e-30)))
            if longest < 1e-9:
                break
        return misfit

    @kernel
    def read(self) -> None:
        """Fill `signals` at the estimate."""
        self.look(False, self.base)

    @kernel
    def record(self) -> None:
        copy(self.x, self.trace)
