"""The targets and studies by name. Nothing is imported until it is asked for."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from optctl._core.atomic import PathLike
from optctl._core.names import unknown_name

if TYPE_CHECKING:
    from ._study import Findings
    from ._target import Target

# Each of these packages has a `TARGET`.
TARGETS = {
    "fuel-cell": "air_path",
    "hybrid": "hybrid",
    "fuel-processor": "fuel_processor",
    "gas-conditioning": "gas_conditioning",
}
# Each of these has `STUDIES`: functions by name, whose docstrings open with a one-line summary.
_STUDY_PACKAGES = (
    "comparisons",
    "air_path_studies",
    "setpoints",
    "black_box",
    "hybrid",
    "fuel_processor",
    "gas_conditioning",
)


def find_target(target: "PathLike | Target", run_fmu: bool = False) -> "Target":
    """Return a bundled target by its name, or that of a design file."""
    if not isinstance(target, str | os.PathLike):
        return target
    if isinstance(target, str) and target in TARGETS:
        return import_module(f"{__package__}.{TARGETS[target]}").TARGET
    if not (Path(target).suffix or Path(target).is_file()):
        raise unknown_name("target (and no design file has that name):", str(target), TARGETS)
    from ._design_target import DesignTarget

    return DesignTarget(target, run_fmu=run_fmu)


def _studies() -> dict[str, Callable[[], "Findings"]]:
    packages = (import_module(f"{__package__}.{package}") for package in _STUDY_PACKAGES)
    return {name: run for package in packages for name, run in package.STUDIES.items()}


def list_studies() -> dict[str, str]:
    """Return the name of each study, with one line on it.

    Examples:
        >>> list_studies()["air-path-tau"]
        "Each of the IMC's two time constants tunes its own output."
    """
    return {name: (run.__doc__ or "").strip().split("\n")[0] for name, run in _studies().items()}


def run_study(name: str) -> "Findings":
    """Run one of `list_studies()`, as `optctl study` does.

    Examples:
        >>> round(run_study("hybrid-horizon")["pole at horizon 40 [1/s]"], 2)
        -0.16
    """
    studies = _studies()
    if name not in studies:
        raise unknown_name("study", name, studies)
    return studies[name]()
