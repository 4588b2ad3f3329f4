"""A predictive controller's step: estimate, plan, and fall back if there is no plan."""

from optctl.laws import FALLBACK, State, Vector, copy, fill, kernel, subtract

from ._estimating import EstimatingLaw
from ._planner import Planner


class PredictiveLaw(EstimatingLaw):
    """Applies the first controls of a new plan, or else goes on with the last one.

    Attributes:
        course: The last plan's controls at the steps 0 to N, once they have been needed.
        has_plan: Whether there has been a plan since the reset.
        has_course: Whether `course` is that of the last plan.
        age: The samples since that plan, up to N.
        is_lost: Whether the last step found its estimates too large.
    """

    planner: Planner
    course: State[Vector]
    has_plan: State[bool]
    has_course: State[bool]
    age: State[int]
    is_lost: State[bool]

    @kernel
    def reset(self) -> None:
        """Start from rest under y, d and u, with no plan."""
        self.start_estimate()
        self.planner.qp.reset()
        self.has_plan, self.has_course, self.age, self.is_lost = False, False, 0, False

    @kernel
    def rehearse(self) -> None:
        """Solve the problem of the operating point, and apply nothing."""
        fill(self.known.now, 0.0)
        self.known.is_previewed = False
        self.planner.plan(self.known)

    @kernel
    def step(self) -> int:
        """Plan, and apply the first controls."""
        status = FALLBACK
        self.is_lost = self.observe() == 0
        if not self.is_lost and self.planner.plan(self.known):
            self.has_plan, self.has_course, self.age = True, False, 0
            status = self.planner.status
            fill(self.controls, 0.0)
            self.planner.first.add(self.planner.x, self.known, self.controls)
        else:
            self.grow_older()
            self.write_course()
            if self.has_plan:
                copy(self.course[self.age * len(self.u) :], self.controls)
            else:
                subtract(self.u, self.point[self.first_control :], self.controls)
        self.apply()
        return status

    @kernel
    def skip(self) -> None:
        """Hold the controls."""
        self.skip_estimate()
        self.grow_older()

    @kernel
    def explain(self) -> None:
        self.planner.find_pressed()
        for k in range(len(self.active)):
            self.active[k] = self.planner.pressed[k] if self.has_plan and self.age == 0 else 0

    @kernel
    def grow_older(self) -> None:
        """Count a sample without a new plan."""
        self.age = min(self.age + 1, len(self.course) // len(self.u) - 1)

    @kernel
    def write_course(self) -> None:
        """Work out all the controls of the last plan."""
        planner = self.planner
        if self.has_plan and not self.has_course:
            fill(self.course, 0.0)
            planner.course.add(planner.x, planner.known, self.course)
            self.has_course = True
