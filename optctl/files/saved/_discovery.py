"""Finding every kind of controller that is registered."""

import pkgutil
from functools import cache
from importlib import import_module, metadata

from optctl import feedback, governors, mpc, offline
from optctl.laws import REGISTERED, Registered

_FIRST = ("scalar", "cross-section", "cascade", "vector", "command", "extended-command", "planning")


def kinds(section: str | None = None) -> dict[str, Registered]:
    """Return the kinds of one section of design files by name, or all; the simplest first."""
    _import_all()
    names = [*_FIRST, *REGISTERED]
    return {name: REGISTERED[name] for name in names if section in (None, REGISTERED[name].section)}


@cache
def _import_all() -> object:
    """Import our own kinds, and the modules that installed packages list under `optctl.kinds`."""
    for module in pkgutil.iter_modules(governors.__path__):
        import_module(f"{governors.__name__}.{module.name}")
    ours = feedback.IMC, feedback.LQG, feedback.PID, mpc.MPC, mpc.DMC, mpc.TubeMPC, mpc.NonlinearMPC
    others = feedback.ExtendedKalmanFilter, governors.NonlinearGovernor, offline.SetpointLookup
    found = [entry.load() for entry in metadata.entry_points(group="optctl.kinds")]
    return ours, others, offline.make_explicit, found
