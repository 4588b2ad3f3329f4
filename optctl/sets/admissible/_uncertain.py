"""The admissible set for a model that lies in a polytope of models.

Each row has one successor under each model, and a successor that cuts has successors of its own
(Pluymers and others, 2005). If the models rest at different states, the rows would only converge
and never end; so each row also holds with a margin at each model's rest, and that makes it finite.
"""

from collections.abc import Iterable, Iterator
from typing import Any, cast

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import InfeasibleError, InputError, OptctlError, SizeLimitError
from optctl._core.progress import progress
from optctl.linear import LinearSystem
from optctl.solvers import essential_rows

from ._horizon import too_long
from ._margins import deepest
from ._prediction import STEADY, Prediction
from ._problem import RADIUS, TOLERANCE, Problem, prepare, require_one_form, stable_loop
from ._switching import require_stable_switching

MAX_ROWS = 20_000
_DOUBTFUL = 1 / 8  # of the rows allowed; from here on, slower sampling shows where the set is going
_GROWTH = 4  # of the rows, at the least, when a large set is sampled twice as fast


def as_models(models: Iterable[Any], system: LinearSystem) -> tuple[LinearSystem, ...]:
    """Return the further vertices, under the first one's names, if a set can exist for them."""
    given = list(models) if isinstance(models, Iterable) else [models]
    names = {key: getattr(system, key) for key in ("inputs", "outputs", "states", "disturbances")}
    result = []
    for i, model in enumerate(given):
        loop = stable_loop(model, f"models[{i}]")
        if (loop.B.shape, loop.C.shape, loop.dt) != (system.B.shape, system.C.shape, system.dt):
            raise InputError(
                f"models[{i}] is {loop!r:.120}, but the system is {system!r:.120}; every model "
                "needs the same states, inputs, outputs and sample time"
            )
        result.append(loop.replace(**names))
    if result:
        require_stable_switching([system, *result])
    return tuple(result)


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
        slack = b - A @ self._inside[:-1]
        if (slack / unit)[live].min(initial=1) < 1e-3:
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


def _grow(problem: Problem, vertices: list[Prediction], tree: _Tree) -> Iterator[tuple[int, int]]:
    """Add rows until the set is whole. Before each step, yield it and the most rows after it."""
    first = problem.prediction
    index, step = np.arange(len(first.s)), first.has_rate.astype(np.intp)
    roots = [vertex.matrices(index, step, problem.margins.margin, False) for vertex in vertices]
    rows = np.vstack([np.column_stack([M["Hx"], M["Hv"], M["Hd"], -M["h"]]) for M in roots])
    rows, labels = tree.add(rows, np.tile(np.column_stack([index, step]), (len(vertices), 1)))
    while len(rows):
        yield int(labels[:, 1].max()), len(tree.rows) + len(rows) * len(vertices)
        rows, labels = tree.add(*tree.successors(rows, labels))
    tree.prune()


def _vertices(problem: Problem, models: Iterable[LinearSystem]) -> list[Prediction]:
    first = problem.prediction
    return [first, *(Prediction(m, first.rows.limits, first.noise, problem.steps) for m in models)]


def _slower(model: LinearSystem, factor: int) -> LinearSystem:
    """Return a model at a multiple of its sample time."""
    n, m = model.B.shape
    step = np.vstack([np.hstack([model.A, model.B]), np.eye(m, n + m, n)])
    held = np.linalg.matrix_power(step, factor)
    return model.replace(A=held[:n, :n], B=held[:n, n:], dt=factor * cast(float, model.dt))


def _forecast(problem: Problem, models: tuple[LinearSystem, ...]) -> tuple[bool, str]:
    """Return whether the set is bound to be too large, and a sample time that works, if any.

    Sampled more slowly, the same loop has far fewer rows, which are quickly found.
    """
    remedy = "sample it more slowly"
    for factor in (16, 8, 4, 2):
        loop, *others = (_slower(m, factor) for m in (problem.prediction.system, *models))
        try:
            slow = prepare(
                loop, problem.limits, problem.epsilon, problem.disturbance, False, problem.ranges
            )
            tree = _Tree(slow, vertices := _vertices(slow, others))
            for step, size in _grow(slow, vertices, tree):
                if size * _GROWTH > MAX_ROWS:
                    return True, remedy
                if step > problem.steps:
                    return False, remedy
        except OptctlError:
            continue
        remedy = f"sample it every {loop.dt:g} s, which gives about {len(tree.rows)} rows"
    return False, remedy


def rows_for_models(
    problem: Problem, models: tuple[LinearSystem, ...], max_horizon: int
) -> tuple[Indices, Indices, dict[str, Array]]:
    """Return the limit row and the step of each row of the minimal set, and its matrices."""
    require_one_form(problem.incremental, problem.disturbance, models)
    first, margin = problem.prediction, problem.margins.margin
    rated = first.rows.Ry.any(axis=0)
    for model in models:
        if any((getattr(model, M) != getattr(first.system, M))[rated].any() for M in "CD"):
            raise InputError(
                "the rate of an output has no meaning while its C or D jumps between models; "
                "limit the rate of a state instead"
            )
    tree = _Tree(problem, vertices := _vertices(problem, models))
    is_hopeless, remedy = False, ""
    with progress("Admissible set for all models") as report:
        for step, size in _grow(problem, vertices, tree):
            report(size)
            if step > max_horizon:
                raise too_long(problem, max_horizon)
            if size > _DOUBTFUL * MAX_ROWS and not remedy:
                is_hopeless, remedy = _forecast(problem, models)
            if is_hopeless or size > MAX_ROWS:
                raise SizeLimitError(
                    f"the set passes {MAX_ROWS} rows, going by its growth up to step {step}; use "
                    f"fewer or closer models, damp the loop, or {remedy}"
                )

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
