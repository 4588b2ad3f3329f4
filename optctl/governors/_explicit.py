"""Explicit governors: no solver, only ratios over the rows of the set."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optctl._core.arrays import as_positive
from optctl._core.errors import InputError
from optctl._core.names import index_of, indices_of
from optctl.laws import Vector, kernel, register
from optctl.sets import AdmissibleSet

from ._cascade_rule import CascadeRule
from ._governor import Governor, Simulating, checked_set
from ._rows import Rows, Rule


@dataclass(frozen=True)
class CrossSection:
    """A stage of a cascade that clips one reference to its admissible interval.

    Attributes:
        reference: Its name.
        band: How far it may depart from its request, as a share of that; None for any distance.
    """

    reference: str | int
    band: float | None = None

    def __post_init__(self) -> None:
        if self.band is not None:
            as_positive(self.band, "band", allow_zero=True)


Stage = str | int | Iterable[str | int] | CrossSection


class ScalarRule(Rule):
    """One kappa for all references."""

    moves, remembers = 2, False

    @kernel
    def choose(self, rows: Rows, r: Vector) -> None:
        """Go as far toward the request as the rows allow."""
        rows.move(r)


@register("scalar", "governor")
class ScalarGovernor(Governor):
    """`v = v_prev + kappa (r - v_prev)` with the largest admissible `kappa` from 0 to 1.

    This is the reference governor of Gilbert, Kolmanovsky and Tan (1995). See `Governor` for the
    arguments.

    Examples:
        >>> from optctl import LinearSystem, maximal_admissible_set
        >>> loop = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1)
        >>> governor = ScalarGovernor(maximal_admissible_set(loop, "abs(x2) <= 0.1"))
        >>> governor.reset(0.0)
        >>> governor.step(1.0, [0.0, 0.0]).round(3), governor.info.active
        (array([0.248]), ('abs(x2) <= 0.1',))
    """

    def __init__(self, admissible: AdmissibleSet | Simulating, **options: Any) -> None:
        super().__init__(admissible, **options)
        self.use(ScalarRule())


@register("cascade", "governor")
class CascadeGovernor(ScalarGovernor):
    """One stage for each reference, so that the less important ones give way first.

    Each stage sees the earlier references as governed and the later ones as wanted. Where their
    result is not admissible, the governor moves toward it as far as the set allows, and then moves
    each stage alone, the most important first. Last, all move together toward the request. So it
    never leaves the set. The published cascade applies the stages' result as it is, which breaks a
    limit that two references push in opposite ways.

    Args:
        admissible: The loop's admissible set. See `Governor` for the keyword arguments.
        stages: From the least important to the most: a reference's name for a scalar stage, several
            names for a group with one `kappa`, or a `CrossSection`. By default one scalar stage
            for each reference, in order. A reference with no stage is held back only as a last
            resort.

    Examples:
        >>> from optctl import LinearSystem, maximal_admissible_set
        >>> loop = LinearSystem(0.5 * np.eye(2), 0.5 * np.eye(2), dt=1.0, inputs=["air", "load"])
        >>> admissible = maximal_admissible_set(loop, ["load <= x1 + 1", "abs(air) <= 5"])
        >>> governor = CascadeGovernor(admissible, [CrossSection("air", band=0.1), "load"])
        >>> governor.step([3.0, 3.0], [0.0, 0.0]).round(3)
        array([3., 1.])
    """

    def __init__(
        self,
        admissible: AdmissibleSet | Simulating,
        stages: Iterable[Stage] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(admissible, **options)
        names = self.ports.references
        given = [stages] if isinstance(stages, str | int | CrossSection) else stages
        named: list[CrossSection | tuple[str, ...]] = []
        stage_of, uses = np.full(len(names), -1), np.zeros(len(names), int)
        for number, stage in enumerate(names if given is None else given):
            if isinstance(stage, CrossSection):
                members = [index_of(stage.reference, names, "reference")]
                named.append(CrossSection(names[members[0]], stage.band))
            else:
                members = indices_of(stage, names, "reference")
                named.append(tuple(names[j] for j in members))
            stage_of[members] = number
            uses[members] += 1
        if uses.max() != 1:
            raise InputError(
                f"the stages name {names[uses.argmax()]!r} {uses.max()} times; give one stage "
                "or more, and put each reference in one of them at most"
            )
        self._settings["stages"] = named
        clips = [isinstance(stage, CrossSection) for stage in named]
        bands = [getattr(stage, "band", None) for stage in named]
        rule = CascadeRule(stage=stage_of, is_cross_section=clips, clips=any(clips))
        rule.band = np.array([np.inf if band is None else band for band in bands])
        rule.result, rule.goal, rule.trial = self.rows.v, self.rows.v, self.rows.slack
        rule.moves = len(named) + 2
        self.use(rule)


@register("cross-section", "governor")
class CrossSectionGovernor(CascadeGovernor):
    """Clips one reference to the interval in which it is admissible, so it can pass its request.

    Other references go through as they are wanted, unless no value of this one makes them
    admissible: then they are held back as in `CascadeGovernor`.

    Args:
        admissible: The loop's admissible set. See `Governor` for the other keyword arguments.
        reference: The one to move; by default the only one.
        band: How far it may depart from its request, as a share of that. The limits come first.

    Examples:
        >>> from optctl import LinearSystem, maximal_admissible_set
        >>> loop = LinearSystem(0.5, 0.5, dt=1.0)
        >>> governor = CrossSectionGovernor(maximal_admissible_set(loop, "abs(u1 - x1) <= 1"))
        >>> governor.step(5.0, 2.0).round(6)
        array([3.])
    """

    def __init__(
        self,
        admissible: AdmissibleSet | Simulating,
        reference: str | int | None = None,
        *,
        band: float | None = None,
        **options: Any,
    ) -> None:
        if isinstance(admissible, Simulating):
            names = admissible.ports.references
        else:
            names = checked_set(admissible, False).system.controls
        if reference is None and len(names) > 1:
            raise InputError(
                f"the loop has the references {', '.join(names)}; name the one to move, as in "
                f"reference={names[0]!r}"
            )
        super().__init__(admissible, [CrossSection(reference or 0, band)], **options)
        self._settings |= {"reference": self._settings.pop("stages")[0].reference, "band": band}
