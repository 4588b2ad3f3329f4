"""The step of the nonlinear MPC: estimate, shift the plan, and improve it."""

from optctl.laws import (
    FALLBACK,
    OK,
    Function,
    Integers,
    Law,
    Matrix,
    State,
    Vector,
    add_scaled,
    all_finite,
    clip,
    copy,
    fill,
    kernel,
    scatter,
)

from ._flow import Flow
from ._newton import FAILED, NewtonStep

# Why an attempt has failed.
UNDEFINED = 1
UNSOLVED = 2
LOST = 3


class NonlinearLaw(Law):
    """Multiple shooting with Gauss-Newton steps (Diehl, Bock and Schloeder, 2005).

    Attributes:
        stage: From a step's move, its node and what is given to its cost, limits and rated signals.
        controls: The place of each control among the plant's inputs.
        disturbances: The place of each disturbance.
        references: How many references there are.
        weighs_first: Whether the error at step 0 counts.
        bounds: Each control's lowest and highest move, then its lowest and highest value.
        limit_of: For each row of the QP, the limit that it comes from.
        region: The limits that stand for the plant's valid region.
        inside: How far inside that region each lies.
        most_passes: The most Gauss-Newton steps in a sample.
        tolerance: The change of the plan, over the typical sizes, at which those stop.
        estimate: The states and the unknowns.
        inputs: The plant's inputs over the last sample.
        pending: The commands that have yet to act, the oldest first.
        start: The first node: the states, the last controls, and the last rated signals.
        plan: For each step, its move and its node.
        planned: The controls of the last plan that was found.
        before: The last pass's change of the controls, over their sizes.
        substeps: Those of each step.
        age: The samples since that plan was found; -1 if there is none.
        passes: How many Gauss-Newton steps this sample took.
        change: By how much the last of them changed the plan.
        failure: Why an attempt of this sample failed; 0 if none did.
    """

    estimator: Law | None
    flow: Flow
    stage: Function
    newton: NewtonStep
    controls: Integers
    disturbances: Integers
    references: int
    weighs_first: bool
    bounds: Matrix
    limit_of: Integers
    region: Integers
    inside: Vector
    nominal: Vector
    most_passes: int
    tolerance: float
    estimate: State[Vector]
    inputs: State[Vector]
    pending: State[Matrix]
    start: State[Vector]
    plan: State[Matrix]
    planned: State[Matrix]
    before: State[Matrix]
    substeps: State[Integers]
    started: State[bool]
    age: State[int]
    passes: State[int]
    change: State[float]
    failure: State[int]

    works_without_preview = True

    @kernel
    def reset(self) -> None:
        """Forget the plan. The controls are taken to have held for ever."""
        copy(self.nominal, self.estimate)
        scatter(self.u, self.controls, self.inputs)
        scatter(self.d, self.disturbances, self.inputs)
        for k in range(len(self.pending)):
            copy(self.u, self.pending[k])
        for k in range(len(self.substeps)):
            self.substeps[k] = 0
        if self.estimator:
            self.estimator.reset()
        fill(self.start, 0.0)
        fill(self.newton.forces, 0.0)
        self.newton.qp.reset()
        self.started, self.age, self.passes, self.change, self.failure = False, -1, 0, 0.0, 0

    @kernel
    def step(self) -> int:
        """Apply the first move of the improved plan; failing that, go on with the last plan."""
        status, m, n = FAILED, len(self.u), len(self.flow.model.start)
        self.failure, self.passes = 0, 0
        self.shift()
        if self.observe():
            is_warm = self.age > 0 and self.started
            if is_warm:
                status = self.improve()
            if status == FAILED:
                self.stand_still()
                status = self.improve()
                status = FALLBACK if is_warm and status == OK else status
        if status == FAILED:
            self.started = False
            fill(self.newton.forces, 0.0)
        else:
            self.age = 0
            for k in range(len(self.plan)):
                for j in range(m):
                    self.planned[k, j] = self.plan[k, j] + self.plan[k, m + n + j]
        for j in range(m):
            wanted = self.u[j]
            if self.age >= 0:
                wanted = self.planned[min(self.age, len(self.plan) - 1), j]
            wanted = clip(wanted, self.u[j] + self.bounds[0, j], self.u[j] + self.bounds[1, j])
            self.u[j] = clip(wanted, self.bounds[2, j], self.bounds[3, j])
        if status != FAILED:
            self.remember_rated()
        scatter(self.d, self.disturbances, self.inputs)
        self.commit()
        return FALLBACK if status == FAILED else status

    @kernel
    def skip(self) -> None:
        """Hold the controls, while the estimate and the plan move on."""
        if self.estimator:
            self.estimator.skip()
        self.shift()
        self.commit()
        fill(self.newton.forces, 0.0)

    @kernel
    def commit(self) -> None:
        """Take the controls as given."""
        scatter(self.u, self.controls, self.inputs)
        for k in range(len(self.pending)):
            if k + 1 < len(self.pending):
                copy(self.pending[k + 1], self.pending[k])
            else:
                copy(self.u, self.pending[k])

    @kernel
    def shift(self) -> None:
        """Move the plan on by a sample. The new last step may try half the substeps."""
        if self.age >= 0:
            self.age = min(self.age + 1, len(self.plan))
            for k in range(len(self.plan) - 1):
                copy(self.plan[k + 1], self.plan[k])
                self.substeps[k] = self.substeps[k + 1]
            self.substeps[len(self.plan) - 2] = self.substeps[len(self.plan) - 2] // 2

    @kernel
    def observe(self) -> bool:
        """Find the first node, which lies after the dead time. Return whether that has worked."""
        n = len(self.flow.model.start)
        if self.estimator:
            copy(self.y, self.estimator.y)
            copy(self.inputs, self.estimator.d)
            if self.estimator.sample() != OK:
                self.failure = LOST
                return False
            copy(self.estimator.x, self.estimate)
        else:
            copy(self.y, self.estimate)
        copy(self.estimate, self.start[:n])
        copy(self.u, self.start[n : n + len(self.u)])
        for k in range(len(self.pending)):
            self.place(k, self.start)
            scatter(self.pending[k], self.controls, self.flow.point[n:])
            if self.flow.cross(0) == 0:
                self.failure = UNDEFINED
                return False
            copy(self.flow.end, self.start[:n])
        return True

    @kernel
    def place(self, ahead: int, states: Vector) -> None:
        """Give the model these states, the unknowns, and the disturbances some samples ahead."""
        n, q, point = len(self.flow.model.start), len(self.disturbances), self.flow.point
        copy(states, point[:n])
        copy(self.estimate[n:], point[n + len(self.inputs) :])
        if q > 0:
            scatter(self.d[min(ahead * q, len(self.d) - q) :], self.disturbances, point[n:])

    @kernel
    def evaluate(self, k: int) -> None:
        """Place the model at a step of the plan, and evaluate that step's cost and limits."""
        m, n, p = len(self.u), len(self.flow.model.start), self.references
        own, point, argument = self.plan[k], self.flow.point, self.stage.argument
        ahead, end = k + len(self.pending), len(argument) - 2
        self.place(ahead, own[m:])
        for j in range(m):
            point[n + self.controls[j]] = own[j] + own[m + n + j]
        copy(own, argument[: len(own)])
        copy(point[n:], argument[len(own) : end - p])
        copy(self.r[min(ahead * p, len(self.r) - p) :], argument[end - p : end])
        argument[end] = 1.0 if k > 0 or self.weighs_first else 0.0
        argument[end + 1] = 1.0 if k < len(self.plan) - 1 or self.newton.has_tail else 0.0
        self.stage.evaluate()

    @kernel
    def remember_rated(self) -> None:
        """Keep the values at step 0 of the signals whose rates are used, for the next sample."""
        width, first = len(self.newton.total), len(self.flow.varied)
        if first < len(self.start):
            self.evaluate(0)
            for i in range(len(self.start) - first):
                line = width + self.newton.limits + i
                self.start[first + i] = self.stage.result[line * width + width - 1]

    @kernel
    def stand_still(self) -> None:
        """Take as the first guess a plan in which nothing moves."""
        m = len(self.u)
        fill(self.plan[0], 0.0)
        copy(self.start, self.plan[0][m:])
        if not self.started:
            self.remember_rated()
        for k in range(len(self.plan)):
            fill(self.plan[k], 0.0)
            copy(self.start, self.plan[k][m:])
            self.substeps[k] = 0
        if self.newton.ending:
            fill(self.newton.ending.rest, 0.0)
        self.started = True

    @kernel
    def improve(self) -> int:
        """Take Gauss-Newton steps, and return the status of the last; -1 if one has failed."""
        m, n, status, stride = len(self.u), len(self.flow.model.start), FAILED, 1.0
        steps, scale = self.newton.steps, self.flow.scale
        copy(self.start, self.plan[0][m:])
        for count in range(self.most_passes):
            if not self.linearize():
                self.failure = UNDEFINED
                return FAILED
            status = self.newton.solve()
            if status == FAILED:
                self.failure = UNSOLVED
                return FAILED
            self.passes, self.change, along, square = self.passes + 1, 0.0, 0.0, 1e-30
            for k in range(len(self.plan)):
                for i in range(n + m):
                    self.change = max(self.change, abs(steps[k, m + i]) / scale[i])
                for j in range(m):
                    share = steps[k, m + n + j] / scale[n + j]
                    along += share * self.before[k, j]
                    square += self.before[k, j] * self.before[k, j]
                    self.before[k, j] = share
            # A step that undoes the last one is shortened. Only a whole one meets the limits.
            if count > 0:
                stride = clip(stride / max(1.0 - along / square, 0.5), 0.02, 1.0)
            is_last = self.change <= self.tolerance or count == self.most_passes - 1
            for k in range(len(self.plan)):
                for i in range(m + len(self.start)):
                    self.plan[k, i] += (1.0 if is_last else stride) * steps[k, i]
            if is_last:
                break
        return status

    @kernel
    def linearize(self) -> bool:
        """Give the QP its matrices along the plan. Return whether the model is defined there."""
        m, size, last = len(self.u), len(self.start), len(self.plan) - 1
        for k in range(len(self.plan)):
            if self.newton.column[k] < 0:
                fill(self.plan[k][:m], 0.0)
            if not self.linearize_at(k):
                # A long step has left the model's domain. The node before stands in for this one.
                if k > 0:
                    copy(self.plan[k - 1], self.plan[k])
                    add_scaled(
                        1.0, self.plan[k], self.plan[k][m + len(self.flow.model.start) :][:m]
                    )
                fill(self.plan[k][:m], 0.0)
                self.substeps[k] = 0
                if not self.linearize_at(k):
                    return False
        # The gap between where each step ends and where the next one starts.
        for k in range(len(self.plan) if self.newton.has_tail else last):
            for i in range(size):
                self.newton.dynamics[k * size + i, m + size] -= self.plan[min(k + 1, last), m + i]
        return True

    @kernel
    def linearize_at(self, k: int) -> bool:
        """Write one step's matrices, and return whether the model is defined there."""
        newton, result, end, own = self.newton, self.stage.result, self.flow.end, self.plan[k]
        m, n = len(self.u), len(self.flow.model.start)
        size, width = len(self.start), len(newton.total)
        self.evaluate(k)
        if not all_finite(result):
            return False
        for i in range(newton.limits):
            copy(result[(width + i) * width :], newton.tangents[k * newton.limits + i])
        for i in range(len(self.region) if k > 0 else 0):
            if newton.tangents[k * newton.limits + self.region[i], width - 1] < -self.inside[i]:
                return False
        if newton.ending and k == newton.ending.step:
            snapshot = result[(width + newton.limits + size - n - m) * width :]
            first = len(self.plan) * newton.limits
            for i in range(len(newton.ending.upper)):
                newton.ending.write(i, snapshot, newton.tangents[first + i])
        for i in range(width):
            copy(result[i * width :], newton.forms[k * width + i])
        if k == len(self.plan) - 1 and not newton.has_tail:
            return True
        self.substeps[k] = self.flow.cross(self.substeps[k])
        for i in range(size):
            line = newton.dynamics[k * size + i]
            fill(line, 0.0)
            if i < n:
                for j in range(n + m):
                    line[m + j] = end[n + j * n + i]
                copy(line[m + n :], line[:m])
                line[width - 1] = end[i]
            elif i < n + m:
                line[i - n], line[m + i] = 1.0, 1.0
                line[width - 1] = own[i - n] + own[m + i]
            else:
                copy(result[(width + newton.limits + i - n - m) * width :], line)
        return self.substeps[k] > 0

    @kernel
    def record(self) -> None:
        copy(self.estimate, self.trace)

    @kernel
    def explain(self) -> None:
        for i in range(len(self.active)):
            self.active[i] = 0
        for i in range(len(self.limit_of)):
            if self.newton.forces[i] != 0.0:
                self.active[self.limit_of[i]] = 1
