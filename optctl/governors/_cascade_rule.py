"""The rule of the cascade and cross-section governors."""

import math

from optctl.laws import Integers, State, Vector, add_scaled, clip, copy, kernel, subtract

from ._rows import Rows, Rule

_FAINT = 5e-3  # a cross-section ignores a row with less than this share of its largest coefficient
_MOST_CUTS = 50


@kernel
def worst_row(slope: Vector, slack: Vector, faint: float, change: float) -> int:
    """Return the row that a change breaks the most, of those whose slope is not faint."""
    row, worst = 0, -math.inf
    for i in range(len(slack)):
        violation = slope[i] * change - slack[i]
        if abs(slope[i]) > faint and violation > worst:
            row, worst = i, violation
    return row


@kernel
def cross_section(slope: Vector, slack: Vector, width: float, broken: float) -> float:
    """Return the least admissible change of at most this width, else the least violating."""
    lowest, highest, faint = -width, width, 0.0
    for i in range(len(slack)):
        faint = max(faint, abs(slope[i]))
    faint *= _FAINT
    for i in range(len(slack)):
        room = slack[i] if slack[i] < broken else max(slack[i], 0.0)
        if slope[i] > faint:
            highest = min(highest, room / slope[i])
        elif slope[i] < -faint:
            lowest = max(lowest, room / slope[i])
    if lowest <= highest:
        return clip(0.0, lowest, highest)
    left, right = max(highest, -width), min(lowest, width)
    if left >= right:
        return left
    falling, rising = worst_row(slope, slack, faint, left), worst_row(slope, slack, faint, right)
    if slope[falling] >= 0 or slope[rising] <= 0:
        return left if slope[falling] >= 0 else right
    # The worst violation is convex. Go to where its two known rows cross, until no other is worse.
    change = left
    for _ in range(_MOST_CUTS):
        crossing = (slack[rising] - slack[falling]) / (slope[rising] - slope[falling])
        change = clip(crossing, left, right)
        row = worst_row(slope, slack, faint, change)
        if row == falling or row == rising:  # noqa: SIM109, since a kernel has no `in`
            break
        if slope[row] > 0:
            rising, right = row, change
        else:
            falling, left = row, change
    return change


class CascadeRule(Rule):
    """Each stage sees the earlier references as governed and the later ones as wanted.

    Attributes:
        stage: The stage of each reference; -1 for none.
        is_cross_section: For each stage, whether it clips a reference, and so has no kappa.
        band: How far a cross-section may depart from its request, as a share of that.
        clips: Whether any stage is a cross-section.
        result: The references after the stages that have run.
        trial: The slack at those.
    """

    stage: Integers
    is_cross_section: Integers
    band: Vector
    clips: bool
    result: State[Vector]
    trial: State[Vector]
    goal: State[Vector]
    remembers = False

    @kernel
    def choose(self, rows: Rows, r: Vector) -> None:
        """Run the stages, and go as far toward their result as is safe."""
        if rows.admits(r):  # the usual case, in which every stage would let the request through
            rows.move(r)
            return
        subtract(rows.slack, rows.load, self.trial)
        copy(r, self.result)
        for s in range(len(self.band)):
            if self.clips and self.is_cross_section[s]:
                self.clip_stage(rows, r, s)
            else:
                self.scale_stage(rows, s)
        if rows.move(self.result) < 1.0:  # then each stage alone, the most important first
            for s in range(len(self.band) - 1, -1, -1):
                for j in range(len(r)):
                    wanted = self.result[j] if self.clips and self.is_cross_section[s] else r[j]
                    self.goal[j] = wanted if self.stage[j] == s else rows.v[j]
                rows.move(self.goal)
        rows.move(r)

    @kernel
    def scale_stage(self, rows: Rows, s: int) -> None:
        """Take a stage's references back to their last values, and move them on with one kappa."""
        copy(self.result, self.goal)
        for j in range(len(self.result)):
            if self.stage[j] == s:
                self.result[j] = rows.v[j]
        rows.find_load(self.result, self.goal)
        add_scaled(1.0, rows.load, self.trial)
        rows.move_from(self.result, self.goal, self.trial)

    @kernel
    def clip_stage(self, rows: Rows, r: Vector, s: int) -> None:
        """Clip a stage's reference to the interval in which it is admissible."""
        j = 0
        for k in range(len(r)):
            j = k if self.stage[k] == s else j
        width = self.band[s] * abs(r[j]) if self.band[s] < math.inf else math.inf
        change = cross_section(rows.slope[j], self.trial, width, rows.broken)
        self.result[j] += change
        add_scaled(-change, rows.slope[j], self.trial)
