"""Finding a cycle of stable models that is unstable, so that no set can hold for them all."""

from collections.abc import Iterator
from itertools import combinations, islice, product
from typing import TypeAlias

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import UnstableError
from optctl.linear import LinearSystem

from ._problem import first_steps

Cycle: TypeAlias = list[tuple[int, int]]  # each model in turn, and for how many steps it acts
_MOST_SHORT, _MOST_SLOW = 500, 4000  # cycles to try
_WORK = 4e8  # slow cycles times the cube of the states
_DWELLS = 32


def require_stable_switching(models: list[LinearSystem]) -> None:
    """Try the likely cycles of models. Other unstable ones end at the limit on rows."""
    matrices = np.array([model.A for model in models])
    most = int(min(_MOST_SLOW, _WORK / max(matrices.shape[1], 1) ** 3))
    slow = islice(_slow_cycles(len(models), max(map(first_steps, models))), most)
    cycles = [*_short_cycles(len(models)), *slow]
    if not (cycle := next((c for c in cycles if _growth(matrices, c) >= 1), None)):
        return
    turns = (
        (f"models[{i - 1}]" if i else "system") + f" for {steps} steps" * (steps > 1)
        for i, steps in cycle
    )
    mean, share = matrices.mean(axis=0), 1.0
    for other in cycles:
        while share > 0.05 and _growth(mean + share * (matrices - mean), other) >= 1:
            share -= 0.05
    raise UnstableError(
        f"each model is stable, but switching through {', '.join(turns)} is not (growth "
        f"{_growth(matrices, cycle):.4g} a cycle), and the set must allow for any switching; "
        f"damp the loop more, or narrow the models to less than {100 * share:.0f} % of their spread"
    )


def _short_cycles(models: int) -> Iterator[Cycle]:
    for length in range(2, int(np.log(_MOST_SHORT) / np.log(models)) + 1):
        for order in product(range(models), repeat=length):
            if order[0] == min(order) < order[-1]:
                yield [(i, 1) for i in order[::-1]]


def _slow_cycles(models: int, longest: int) -> Iterator[Cycle]:
    """Yield two models in turns of many steps, as when a rope's changing length pumps its swing."""
    dwells = np.unique(np.geomspace(1, longest, _DWELLS).round().astype(int)).tolist()
    for both in sorted(product(dwells, repeat=2), key=lambda pair: max(pair) / min(pair)):
        for pair in combinations(range(models), 2):
            yield list(zip(pair, both, strict=True))


def _growth(matrices: Array, cycle: Cycle) -> float:
    turns = [np.linalg.matrix_power(matrices[i], steps) for i, steps in cycle[::-1]]
    return float(np.abs(np.linalg.eigvals(np.linalg.multi_dot(turns))).max(initial=0))
