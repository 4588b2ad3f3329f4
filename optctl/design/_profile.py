"""A `[profiles.NAME]` of a design file."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from optctl._core.arrays import as_vector
from optctl._core.errors import InputError
from optctl._core.names import indices_of
from optctl.files import read_profile
from optctl.simulation import Profile

from . import _schema as schema


def build_profile(
    name: str, section: schema.Profile, folder: Path, signals: Mapping[str, str]
) -> Profile:
    """Return the profile that a section lists, or that of its file. `signals` has the units."""
    settings, inline = section.given(), section.given("time", "values", "duration")
    if section.file is not None and not inline:
        profile = read_profile(folder / settings.pop("file"), signals=signals, **settings)
        profile.name = name
        return profile
    if section.time is None or section.values is None or set(settings) - {*inline, "interpolation"}:
        raise InputError("give either time and values, or a file with the options for reading it")
    indices_of(section.values, list(signals), "reference or disturbance")
    time = as_vector(section.time, "time")
    values = {
        key: as_vector(given, f"values.{key}", len(time), broadcast=True)
        for key, given in section.values.items()
    }
    if section.duration is not None:
        if section.duration <= np.ptp(time):
            raise InputError("duration must reach past the last time; raise it, or leave it out")
        time = np.append(time, time[0] + section.duration)
        values = {key: np.append(column, column[-1]) for key, column in values.items()}
    interpolation = section.interpolation or "hold"
    return Profile(time, values, units=signals, interpolation=interpolation, name=name)
