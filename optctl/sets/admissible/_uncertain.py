"""The admissible set for a model that lies in a polytope of models.

Each row has one successor under each model, and a successor that cuts has successors of its own
(Pluymers and others, 2005). If the models rest at different states, the rows would only converge
and never end; so each row also holds with a margin at each model's rest, and that makes it finite.
"""

from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import InfeasibleError, InputError, SizeLimitError, UnstableError
from optctl._core.progress import progress
from optctl.linear import LinearSystem
from optctl.solvers import essential_rows

from ._horizon import too_long
from ._margins import deepest
from ._prediction import STEADY, Prediction
from ._problem import RADIUS, TOLERANCE, Problem, require_one_form, stable_loop

MAX_ROWS = 10_000
_MOST_PRODUCTS = 500


def as_models(models: Iterable[Any], system: LinearSystem) -> tuple[LinearSystem, ...]:
    """Return the further vertices, under the first one's names, if a set can exist for them."""
    given = list(models) if isinstance(models, Iterable) else [models]
    result = []
    for i, model in enumerate(given):
        loop = stable_loop(model, f"models[{i}]")
        if (loop.B.shape, loop.C.shape, loop.dt) != (system.B.shape, system.C.shape, system.dt):
            raise InputError(
                f"models[{i}] is {loop!r:.120}, but the system is {system!r:.120}; every model "
                "needs the same states, inputs, outputs and sample time"
            )
        names = {
            key: getattr(system, key) for key in ("inputs", "outputs", "states", "disturbances")
        }
        result.append(loop.replace(**names))
    if result:
        _require_stable_switching([system, *result])
    return tuple(result)


def _require_stable_switching(models: list[LinearSystem]) -> None:
    """Try the short cycles of models. Longer unstable ones end at the limit on rows."""
    for length in range(2, int(np.log(_MOST_PRODUCTS) / np.log(len(models))) + 1):
        for cycle in product(range(len(models)), repeat=length):
            if cycle[0] == min(cycle) < cycle[-1]:
                growth = np.abs(
                    np.linalg.eigvals(np.linalg.multi_dot([models[i].A for i in cycle]))
                )
                if growth.max() >= 1:
                    names = ", ".join(f"models[{i - 1}]" if i else "system" for i in cycle[::-1])
                    raise UnstableError(
                        f"each model is stable, but switching through {names} is not (growth "
                        f"{growth.max():.4g} a cycle); retune the loop, or narrow the uncertainty"
                    )


class _Tree:
    """Rows `[a, g, -b]` of `a x + g u <= b`, in absolute values, with limit row and step."""

    def __init__(self, problem: Problem, vertices: list[Prediction]) -> None:
        self._problem, self._vertices = problem, vertices
        first = vertices[0]
        self._n, self._u0 = len(first.x0), first.system.u0[first.held]
        center = problem.margins.center
        self._inside = np.concatenate([first.x0 + first.X @ center, self._u0 + center, [1.0]])
        self.rows = np.zeros((0, len(self._inside)))
        self.labels = np.zeros((0, 2), dtype=np.intp)
        self._minimal = 0

    def successors(self, rows: Array, labels: Indices) -> tuple[Array, Indices]:
        """Return what must hold now for some rows to hold one step later, under every model."""
        result = []
        for vertex in self._vertices:
            system, a = vertex.system, rows[:, : self._n]
            B = system.B[:, vertex.held]
            drift = vertex.x0 - system.A @ vertex.x0 - B @ system.u0[vertex.held]
            later = np.column_stack([a @ system.A, rows[:, self._n :]])
            later[:, self._n :] += a @ np.column_stack([B, drift])
            if vertex.noise:
                later[:, -1] += vertex.noise.support(a @ vertex.noise.entry(system))
            result.append(later)
        return np.vstack(result), np.tile(labels + np.array([0, 1]), (len(result), 1))

    def _at_rest(self, rows: Array, labels: Indices) -> tuple[Array, Indices]:
        result = []
        for vertex in self._vertices:
            a = rows[:, : self._n]
            rest = np.column_stack([vertex.X, vertex.x0 - vertex.X @ vertex.system.u0[vertex.held]])
            steady = np.column_stack([0 * a, rows[:, self._n :] + a @ rest])
            on_inputs = steady[:, self._n : -1]
            on_inputs[np.abs(on_inputs) <= 1e-11 * vertex.peak[labels[:, 0]]] = 0.0
            steady[:, -1] += self._problem.margins.margin[labels[:, 0]] * on_inputs.any(axis=1)
            result.append(steady)
        steps = np.column_stack([labels[:, 0], np.full(len(labels), STEADY)])
        return np.vstack(result), np.tile(steps, (len(result), 1))

    def add(self, rows: Array, labels: Indices) -> tuple[Array, Indices]:
        """Add those of some rows that cut, and return those of them that can have successors."""
        old = len(self.rows)
        steady, steady_labels = self._at_rest(rows, labels)
        self.rows = np.vstack([self.rows, steady, rows])
        self.labels = np.vstack([self.labels, steady_labels, labels])
        kept = self.prune(settled=old if old < 2 * self._minimal else 0)
        fresh = (kept >= old) & (self.labels[:, 1] != STEADY)
        return self.rows[fresh], self.labels[fresh]

    def prune(self, settled: int = 0) -> Indices:
        """Keep the essential rows, and return their former places."""
        A, b = self.rows[:, :-1], -self.rows[:, -1]
        unit = self._problem.margins.unit[self.labels[:, 0]]
        live = np.flatnonzero(A.any(axis=1) | (b < 0))
        if ((b - A @ self._inside[:-1]) / unit)[live].min(initial=1) < 1e-3:
            slack = b - A @ self._inside[:-1]
            move, depth, holding = deepest(A[live], slack[live], unit[live])
            if depth <= 1e-9:
                raise self._empty(self.labels[live, 0][holding])
            self._inside[:-1] += move
        kept = essential_rows(A, b, self._inside[:-1], TOLERANCE, settled=settled, radius=RADIUS)
        self.rows, self.labels = self.rows[kept], self.labels[kept]
        self._minimal = self._minimal if settled else len(kept)
        return kept

    def _empty(self, rows: Indices) -> InfeasibleError:
        limits = self._problem.prediction.rows
        names = dict.fromkeys(f"{limits.limits[i].name!r:.80}" for i in limits.source[rows])
        return InfeasibleError(
            f"the set is empty: some sequence of models and disturbances breaks "
            f"{' and '.join(names)} from every state; widen the limit, or narrow the uncertainty"
        )


def rows_for_models(
    problem: Problem, models: tuple[LinearSystem, ...], max_horizon: int
) -> tuple[Indices, Indices, dict[str, Array]]:
    """Return the limit row and the step of each row of the minimal set, and its matrices."""
    require_one_form(problem.incremental, problem.disturbance, models)
    first, margin = problem.prediction, problem.margins.margin
    vertices = [first] + [
        Prediction(m, first.rows.limits, first.noise, problem.steps) for m in models
    ]
    rated = first.rows.Ry.any(axis=0)
    for model in models:
        if any((getattr(model, M) != getattr(first.system, M))[rated].any() for M in "CD"):
            raise InputError(
                "the rate of an output has no meaning while its C or D jumps between models; "
                "limit the rate of a state instead"
            )
    tree = _Tree(problem, vertices)
    index, step = np.arange(len(first.s)), first.has_rate.astype(np.intp)
    roots = [vertex.matrices(index, step, margin, False) for vertex in vertices]
    rows = np.vstack([np.column_stack([M["Hx"], M["Hv"], M["Hd"], -M["h"]]) for M in roots])
    labels = np.tile(np.column_stack([index, step]), (len(vertices), 1))
    with progress("Admissible set for all models") as report:
        rows, labels = tree.add(rows, labels)
        while len(rows):
            report(len(tree.rows))
            if labels[:, 1].max() > max_horizon:
                raise too_long(problem, max_horizon)
            if len(tree.rows) + len(rows) * len(vertices) > MAX_ROWS:
                raise SizeLimitError(
                    f"the set passes {MAX_ROWS} rows by step {labels[:, 1].max()} and is still "
                    "growing; use fewer or closer models, damp the loop, or sample it more slowly"
                )
            rows, labels = tree.add(*tree.successors(rows, labels))
        tree.prune()

    opening = first.opening_rows(False)
    parts = [vertex.matrices(opening, 0 * opening, margin, False) for vertex in vertices]
    stacks = [np.column_stack(list(part.values())) for part in parts]
    _, distinct = np.unique(np.vstack(stacks), axis=0, return_index=True)
    cuts = np.cumsum([len(first.x0), len(first.system.controls)])
    known = dict(zip(("Hx", "Hv", "Hd"), np.split(tree.rows[:, :-1], cuts, axis=1), strict=True))
    known["h"] = -tree.rows[:, -1]
    matrices = {}
    for name in parts[0]:
        extra = np.concatenate([part[name] for part in parts])[distinct]
        blank = np.zeros((len(tree.rows), *extra.shape[1:]))
        matrices[name] = np.concatenate([known.get(name, blank), extra])
    index = np.append(tree.labels[:, 0], np.tile(opening, len(parts))[distinct])
    return index, np.append(tree.labels[:, 1], 0 * distinct), matrices
