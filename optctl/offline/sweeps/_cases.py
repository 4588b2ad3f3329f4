"""The cases of a sweep: a grid, with seeded random draws at each of its points."""

import math
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optctl._core.arrays import as_count, as_vector
from optctl._core.errors import InputError, SizeLimitError

MAX_CASES = 1_000_000


@dataclass(frozen=True)
class Case:
    """One run of a sweep.

    Attributes:
        seed: For the run's own randomness, such as noise. The drawn values follow from it too.
        values: The grid's values and the drawn ones, by name.
    """

    seed: int
    values: Mapping[str, Any]


class Cases:
    """Case `i` is grid point `i % points` with the seed `seed + i // points`.

    So every grid point meets the same draws, and more samples only add cases at the end.
    """

    def __init__(
        self,
        grid: Mapping[str, Iterable[Any]] | None,
        vary: Mapping[str, tuple[float, float]] | None,
        samples: int,
        seed: int,
    ) -> None:
        self.grid = {name: _levels(name, values) for name, values in (grid or {}).items()}
        self.vary = {name: _interval(name, pair) for name, pair in (vary or {}).items()}
        if both := set(self.grid) & set(self.vary):
            raise InputError(f"{min(both)!r} is both on the grid and drawn; choose one")
        self.samples, self.seed = as_count(samples, "samples"), as_count(seed, "seed", 0)
        self.points = math.prod(map(len, self.grid.values()))
        if self.points * self.samples > MAX_CASES:
            raise SizeLimitError(
                f"{self.points} grid points times {self.samples} samples pass the limit of "
                f"{MAX_CASES:,} runs; use a coarser grid or fewer samples"
            )

    def __len__(self) -> int:
        return self.points * self.samples

    def __iter__(self) -> Iterator[Case]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Case:
        sample, point = divmod(index, self.points)
        places = np.unravel_index(point, [len(levels) for levels in self.grid.values()] or [1])
        values = {
            name: levels[i] for (name, levels), i in zip(self.grid.items(), places, strict=False)
        }
        seed = self.seed + sample
        return Case(seed, values | drawn(self.vary, seed))

    def definition(self) -> dict[str, Any]:
        """Return all that decides what case `i` is."""
        return {"grid": [*map(list, self.grid.items())], "vary": self.vary, "seed": self.seed}


def drawn(vary: Mapping[str, Sequence[float]], seed: int) -> dict[str, float]:
    """Return a uniform draw from each range. None depends on what else is drawn."""
    values = {}
    for name, (lowest, highest) in vary.items():
        stream = np.random.default_rng([seed, 1, zlib.crc32(name.encode())])
        values[name] = lowest + (highest - lowest) * stream.random()
    return values


def _levels(name: str, values: Iterable[Any]) -> list[Any]:
    given = [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
    levels = [value.item() if isinstance(value, np.generic) else value for value in given]
    is_plain = (
        isinstance(v, str | int) or (isinstance(v, float) and math.isfinite(v)) for v in levels
    )
    if not (levels and all(is_plain)):
        raise InputError(f"the grid of {name} must list finite numbers or names, one at least")
    return levels


def _interval(name: str, pair: tuple[float, float]) -> list[float]:
    return sorted(as_vector(pair, f"the range of {name}", 2).tolist())
