"""An admissible set: its rows, where each comes from, and the questions that it answers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_vector, count
from optctl._core.errors import InputError
from optctl._core.names import indices_of, join_label
from optctl._core.plotting import plain
from optctl.sets.polytope import Polytope

from ._assembly import MAX_HORIZON, assemble
from ._few_rows import few_rows, volume_share
from ._margins import given_ranges
from ._prediction import STEADY, held_inputs
from ._problem import prepare
from ._rows import Rows
from ._verify import verify

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INSIDE = 1e-9


class Binding(NamedTuple):
    """A limit's tightest row: the step ahead (None at rest) and the slack, negative if broken."""

    limit: str
    step: int | None
    slack: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdmissibleSet(Rows):
    """The states and held references that keep a loop's limits. Immutable; in absolute values.

    ```text
    Hx x + Hv v + Hd d + Hprev v_prev + Hy y + Hdx (x - x_prev) + Hdd (d - d_prev) <= h
    ```

    `v` are the system's controls, `d` its measured disturbances, and `y` the limited outputs, read
    before the new inputs act. The textbook form without rates is just `Hx x + Hv v <= h`. A slack
    of 1 is about the distance from the center to the limit, in every row.

    `maximal_admissible_set` builds one. The constructor takes the attributes, to restore a saved
    set or to bring in one from elsewhere; matrices that are left out are zero. It checks their
    shapes, and `verify` the rest.

    Attributes:
        row_limits: For each row, its limit's place in `limits`; -1 for a range, or if unknown.
        row_steps: For each row, how many steps it looks ahead; -1 for the steady state.
        ranges: The operating ranges that shape the set, given or derived.
        disturbance: The unmeasured disturbance that the set is robust to.
        models: The further models that the set is robust to.
        exact: For a set with few rows, the invariant set that contains it.
    """

    def __repr__(self) -> str:
        notes = [count(len(self.h), "row"), f"horizon {self.horizon}"]
        notes += ["incremental"] * self.incremental
        notes += ["robust"] * (self.disturbance is not None or bool(self.models))
        notes += ["inner approximation"] * (self.exact is not None)
        notes += [f"limits={[limit.name for limit in self.limits]}"]
        notes += [f"ranges={[limit.text for limit in self.ranges]}"] * bool(self.ranges)
        return f"AdmissibleSet({', '.join(notes)})"

    @cached_property
    def share(self) -> float:
        """The share of the exact set's volume that this one keeps, from a seeded sample."""
        return 1.0 if self.exact is None else volume_share(self, self.exact)

    def slack(
        self,
        x: ArrayLike,
        v: ArrayLike | None = None,
        d: ArrayLike | None = None,
        *,
        v_prev: ArrayLike | None = None,
        y: ArrayLike | None = None,
        x_prev: ArrayLike | None = None,
        d_prev: ArrayLike | None = None,
    ) -> Array:
        """Return each row's slack; negative is a violation.

        By default `d` is at the operating point, nothing has changed since the last sample, and `y`
        is what the model gives. The incremental form predicts from changes, and needs `v_prev`.
        """
        system = self.system
        held = held_inputs(system, measured=self.disturbance is None)
        m = len(system.controls)
        if self.incremental and v_prev is None and m:
            raise InputError("a set in incremental form predicts from the last change; give v_prev")

        def given(value: ArrayLike | None, name: str, default: Array) -> Array:
            return default if value is None else as_vector(value, name, len(default))

        x, v = as_vector(x, "x", len(system.A)), as_vector(() if v is None else v, "v", m)
        d = given(d, "d", system.u0[held[m:]])
        v_prev, x_prev = given(v_prev, "v_prev", v), given(x_prev, "x_prev", x)
        d_prev = given(d_prev, "d_prev", d)
        slack = self.h - self.Hx @ x - self.Hv @ v - self.Hd @ d - self.Hprev @ v_prev
        if self.incremental:
            before = np.concatenate([v_prev, d_prev]) - system.u0[held]
            model = system.y0 + system.C @ (x - system.x0) + system.D[:, held] @ before
            limited = indices_of(self.limited_outputs, system.outputs)
            slack -= self.Hy @ given(y, "y", model[limited])
        return slack - self.Hdx @ (x - x_prev) - self.Hdd @ (d - d_prev)

    def contains(
        self, x: ArrayLike, v: ArrayLike | None = None, d: ArrayLike | None = None
    ) -> bool:
        """Return whether holding `v` from `x` keeps the limits, by the model.

        A rate limit on the step to `v` needs the sample before: see `slack`.
        """
        rows = self._textbook
        return bool((rows.slack(x, v, d) >= -_INSIDE - 1e-15 * np.abs(rows.h)).all())

    def binding(
        self, x: ArrayLike, v: ArrayLike | None = None, d: ArrayLike | None = None
    ) -> list[Binding]:
        """Return each limit's tightest row at a point, by the model, the tightest first.

        Each is a named tuple of the `limit`, the `step` ahead (None at rest) and the `slack`.

        Examples:
            >>> from optctl import LinearSystem, maximal_admissible_set
            >>> loop = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1)
            >>> admissible = maximal_admissible_set(loop, ["abs(x1) <= 1", "abs(x2) <= 0.1"])
            >>> admissible.binding([0, 0], 0.5)[0]
            Binding(limit='abs(x2) <= 0.1', step=10, slack=-1.017...)
        """
        rows = self._textbook
        slack = rows.slack(x, v, d)
        tightest: dict[str, Binding] = {}
        for i in np.argsort(slack, kind="stable").tolist():
            name, step = rows.row_names[i], int(rows.row_steps[i])
            if name not in tightest:
                tightest[name] = Binding(name, None if step == STEADY else step, float(slack[i]))
        return list(tightest.values())

    def polytope(self) -> Polytope:
        """Return the set over `x`, `v` and then any measured `d`, as `contains` sees it."""
        rows = self._textbook
        return Polytope(np.hstack([rows.Hx, rows.Hv + rows.Hprev, rows.Hd]), rows.h)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        signals: Iterable[str | int] | None = None,
        label: str | None = None,
    ) -> Axes:
        """Draw the set's shadow on up to three states or inputs; by default the first and last."""
        names = self.system.states + self.system.controls + self.disturbances
        places = sorted({0, len(names) - 1}) if signals is None else indices_of(signals, names)
        ax = self.polytope().project(places).plot(ax, label=label)
        titles = (plain(join_label(names[i], self.system.units.get(names[i]))) for i in places)
        ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), titles, strict=False)))
        return ax

    def verify(self) -> None:
        """Prove from the rows alone that the set is invariant and inside the limits.

        A set with few rows is proven to lie inside `exact`, whose rows are verified in turn. The
        proof allows 1e-7 of a row's slack at the center, growing to 1e-3 for points that are 10,000
        such slacks away. It covers states that the limits barely see out to 1e7 times the width.

        Raises:
            VerificationError: It names the row or the limit that fails.
        """
        verify(self)

    def with_few_rows(self, max_rows: int) -> AdmissibleSet:
        """Return a set of at most `max_rows` rows inside this one, for a small processor.

        The rows that cut most are kept, and pulled in until they imply the others (Gilbert and
        Kolmanovsky, 1999). The result need not be invariant: outside it, a governor holds `v`,
        which is safe. Its `share` tells how much volume is kept.

        Examples:
            >>> from optctl import LinearSystem, maximal_admissible_set
            >>> loop = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1)
            >>> exact = maximal_admissible_set(loop, ["abs(x1) <= 1", "abs(x2) <= 0.1"])
            >>> small = exact.with_few_rows(16)
            >>> len(small.h), small.share > 0.9
            (16, True)
        """
        return few_rows(self.exact or self, max_rows)

    def to_incremental(self) -> AdmissibleSet:
        """Return the set for the same loop and limits in incremental form, which is built anew."""
        return self if self.incremental else self._other_form

    @property
    def _textbook(self) -> AdmissibleSet:
        if self.incremental and self.exact is not None:
            raise InputError("these few rows predict from the last change; use slack(v_prev=...)")
        return self._other_form if self.incremental else self

    @cached_property
    def _other_form(self) -> AdmissibleSet:
        own = given_ranges(self.ranges)
        problem = prepare(
            self.system, self.limits, self.epsilon, self.disturbance, not self.incremental, own
        )
        other = AdmissibleSet(**assemble(problem, self.models, max(MAX_HORIZON, 4 * self.horizon)))
        return other if self.exact is None else other.with_few_rows(len(self.h))
