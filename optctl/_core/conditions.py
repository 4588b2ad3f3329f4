"""What a design must cope with: what may be asked of it, and how wrong its model may be."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

Range: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Demands:
    """What may be asked of a loop. It is false if it has no ranges.

    Attributes:
        ranges: The lowest and highest value of references and disturbances, by the names of the
            controller's ports. What is left out stays at the operating point.
        dwell: The least and the most seconds between random steps, if they are given.
        duration: The seconds of a random run, if they are given.
    """

    ranges: Mapping[str, Range] = field(default_factory=dict)
    dwell: Range | None = None
    duration: float | None = None

    def __bool__(self) -> bool:
        return bool(self.ranges)


@dataclass(frozen=True)
class Uncertainty:
    """How the plant may differ from its model. It is false if nothing does.

    Attributes:
        parameters: The range of each uncertain parameter, in absolute values.
        noise: The standard deviation of each sensor's noise.
        gain: For inputs of a linear model, the range of the factor on their effect.
        time_scale: Likewise, of the factor on the time constants of their responses.
        dead_time: Likewise, of their dead time in seconds.
        delay: The range of the seconds by which all controls act late, or None.
        relative_noise: Further noise, as a share of the reading. A design file has none.
    """

    parameters: Mapping[str, Range] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    gain: Mapping[str, Range] = field(default_factory=dict)
    time_scale: Mapping[str, Range] = field(default_factory=dict)
    dead_time: Mapping[str, Range] = field(default_factory=dict)
    delay: Range | None = None
    relative_noise: Mapping[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(vars(self).values())
