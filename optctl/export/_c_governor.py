"""An explicit governor as C: its constants, the parts of the text that it needs, and its counts."""

from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl.governors import (
    _BISECTIONS,
    _FAINT,
    _PROJECTIONS,
    _RECOVERED,
    ROUNDING,
    SCALAR,
    VIOLATION,
    Memory,
    ScalarGovernor,
)

from . import _c_governor_text as text
from ._c_text import FINITE, Module, comment_text, listing

_UNIT_ROUNDOFF = 2.0**-24


def write_governor(module: Module, governor: ScalarGovernor) -> None:
    """Fill a module with a scalar, cross-section or cascade governor."""
    memory, ports, admissible = governor._memory, governor.ports, governor.admissible
    places = np.arange(memory.features.stop)
    plain = np.concatenate([places[memory.x], places[memory.d], places[memory.v]])
    remembers = (
        admissible.incremental or governor._is_filtered or not np.isin(memory.used, plain).all()
    )
    columns = np.flatnonzero(_error_weights(memory, 1.0)) if remembers else plain
    values = _values(module, governor, remembers)
    _describe(module, governor)
    signals, m = len(ports.measurements + ports.disturbances), len(ports.outputs)
    module.counts(SIGNALS=signals, REFERENCES=m)
    sizes = {"ROWS": len(memory.h), "NZ": len(columns), "NV": m}
    sizes |= {"STAGES": len(governor._stages)} if len(governor._stages) else {}
    sizes |= {"STEADY": memory.steady} if values["recovers"] else {}
    module.define(_enum(sizes))
    z = "the entries of the memory that `used` lists" if remembers else "x, then the previous v"
    what = f"The admissible set is H z + Hv (v - previous v) <= h, where z is {z}"
    module.matrix("H", memory.F[:, columns], what, governor._row_names.tolist())
    module.matrix("Hv", memory.Hv, "What a change of each reference adds to each row")
    module.vector("h", memory.h, "The bounds. A slack of 1 is about that of the center")
    if values["single"]:
        values |= _rounding(module, governor, columns)
    module.define(FINITE)
    module.define(text.MOVE, **values)
    module.multiplications = memory.h.size * len(columns) + 2 * len(columns)
    module.stack_bytes = module.size * (len(memory.h) + len(columns) + m)
    _write_law(module, governor, values)
    module.define(text.GOVERN, **values)
    if remembers:
        _write_memory(module, governor, columns, values)
    else:
        module.define(text.STEP)
    module.declare(text.STEP_DECLARATION, **values)


def _values(module: Module, governor: ScalarGovernor, remembers: bool) -> dict[str, Any]:
    """Return the conditions and the constants that the text uses."""
    single, filters = module.real == "float", governor._is_filtered
    clips = bool((governor._stages[:, -1] != SCALAR).any())
    inner = governor.admissible.exact is not None
    constants = {
        "rounding": ROUNDING, "broken": -VIOLATION,
        "recovered": _RECOVERED,
        "recovery": governor._recovery, "gain": governor._gain,
    }  # fmt: skip
    scalar = "move(next, r, slack, tolerance);"
    return {
        **{name: module.literal(value) for name, value in constants.items()},
        "single": single, "double": not single, "remembers": remembers, "stateless": not remembers,
        "filters": filters, "unfiltered": not filters, "clips": clips, "inner": inner,
        "recovers": governor._recovery > 0 and governor._memory.steady > 0 and not inner,
        "needs_smaller": clips or filters, "needs_magnitude": clips or single,
        "bisections": _BISECTIONS, "projections": _PROJECTIONS,
        "law": "cascade(next, r, slack, tolerance);" if len(governor._stages) else scalar,
        "wanted": "(band[s] >= 0 ? result[j] : r[j])" if clips else "r[j]",
    }  # fmt: skip


def _describe(module: Module, governor: ScalarGovernor) -> None:
    ports, admissible = governor.ports, governor.admissible
    units, form = admissible.system.units, "incremental" if admissible.incremental else "textbook"
    name = comment_text(type(governor).__name__)
    module.summary += [f"A {name} in {form} form. Call it every {governor.dt:g} s. It keeps:", ""]
    module.summary += [f"  {comment_text(limit.text)}" for limit in admissible.limits]
    module.summary += [f"  {comment_text(r.text)} (operating range)" for r in admissible.ranges]
    module.summary += ["", "All values are absolute. Read x before the new v acts.", ""]
    module.summary += listing("x", ports.measurements + ports.disturbances, units)
    module.summary += listing("r", [f"wanted {name}" for name in ports.outputs], {})
    module.summary += listing("v", ports.outputs, units)


def _enum(sizes: dict[str, int]) -> str:
    return f"enum {{ {', '.join(f'{name} = {size}' for name, size in sizes.items())} }};"


def _error_weights(memory: Memory, gamma: float) -> Array:
    """Return the most that a unit of each feature's size adds to the error of a slack."""
    largest = np.abs(memory.F).max(axis=0)
    weights = gamma * largest
    weights[memory.v] = gamma * np.maximum(largest[memory.v], np.abs(memory.Hv).max(axis=0))
    # A change is the difference of two readings, and so carries the rounding of both.
    weights[memory.x] += 4 * _UNIT_ROUNDOFF * largest[memory.dx]
    weights[memory.d] += 4 * _UNIT_ROUNDOFF * largest[memory.dd]
    return weights


def _rounding(module: Module, governor: ScalarGovernor, columns: Indices) -> dict[str, Any]:
    """Add the bound on a slack's error in float, with a factor of two to spare.

    Each constant, input, product and sum is off by at most the unit roundoff of its size.
    """
    memory = governor._memory
    moves, m = len(governor._stages) + 2, memory.Hv.shape[1]
    gamma = 2 * _UNIT_ROUNDOFF * (len(columns) + m + 3 * moves + 4)
    weights = _error_weights(memory, gamma)
    module.vector("error_weight", weights[columns], "What each entry of z adds to the rounding")
    least = gamma * max(np.abs(memory.h).max(), 1.0)
    system, ports = governor.admissible.system, governor.ports
    point = system.operating_point
    names = [*ports.measurements, *[None] * len(system.A), *ports.outputs, *ports.disturbances]
    z = np.array([point[name] if name else 0.0 for name in names])
    module.margin = 3 * float(least + weights[: len(z)] @ np.abs(z))
    module.summary += [
        "",
        "To cover rounding, it stays inside each limit by a margin that grows with the values.",
        f"At the operating point that is {100 * module.margin:.2g} % of the way to the center.",
    ]
    # Only a state that is surely outside is reported; but a set with few rows must surely hold.
    broken = f"-{4 if governor.admissible.exact is None else 2} * tolerance"
    return {"gamma": module.literal(gamma), "least_error": module.literal(least), "broken": broken}


def _write_law(module: Module, governor: ScalarGovernor, values: dict[str, Any]) -> None:
    memory, stages = governor._memory, governor._stages
    rows, m = memory.Hv.shape
    clipping = int((stages[:, -1] != SCALAR).sum())
    moves = (2 * len(stages) - clipping + 2 if len(stages) else 1) + values["recovers"]
    per_row = 4 * m + 5 if values["single"] else 2 * m + 2
    module.multiplications += moves * (rows * per_row + m) + rows * values["single"]
    module.divisions = (moves + clipping) * rows
    if clipping:
        what = "Each stage's band as a share of its request; negative for a stage with a kappa"
        module.vector("band", stages[:, -1], what)
        faint = _FAINT * np.abs(memory.Hv).max(axis=0)
        module.vector("faint", faint, "A cross-section ignores a row with no larger a coefficient")
        module.define(text.CROSS_SECTION, **values)
        module.multiplications += clipping * (_BISECTIONS + 1) * (rows + 1)
    if len(stages):
        members = stages[:, :-1]
        owners = np.where(members.any(axis=0), members.argmax(axis=0), len(stages))
        module.integers("stage", owners, "The stage of each reference; STAGES for none")
        module.define(text.CASCADE, **values)
        module.multiplications += (1 + len(stages) - clipping) * rows * m
    if values["recovers"]:
        largest = np.abs(memory.Hv).max(axis=0)
        scale = np.divide(1, largest**2, out=np.zeros(m), where=largest > 0)
        module.vector("scale", scale, "The weight of each reference in a projection")
        module.define(text.RECOVER, **values)
        module.multiplications += _PROJECTIONS * m * (memory.steady + 4) + m
        module.divisions += _PROJECTIONS
    if len(stages) or values["recovers"]:
        module.stack_bytes += module.size * ((rows if len(stages) else memory.steady) + 2 * m)


def _write_memory(
    module: Module, governor: ScalarGovernor, columns: Indices, values: dict[str, Any]
) -> None:
    memory = governor._memory
    n, size, m = memory.x.stop, memory.features.stop, memory.Hv.shape[1]
    starts = {"DX": memory.dx.start, "V": memory.v.start, "D": memory.d.start, "MOVE": size}
    module.define(
        "/* The memory: NX states, any outputs, the states' last change, v, ND disturbances,\n"
        " * their last change, and the last move of v. */\n"
        + _enum({"NX": n, "ND": len(governor.ports.disturbances), **starts})
    )
    module.integers("used", columns, "The entries of the memory that make up z")
    what = "The model, from the memory to that of the next sample"
    module.multiplications += module.product("predict", np.hstack(memory.recursion), what)
    if values["filters"]:
        module.vector("spike", governor._spike, "The largest surprise that is believed at once")
        module.multiplications += n + memory.dx.start
    module.declare(text.STATE_DECLARATION, **values, memory=size + m, n=max(n, 1))
    module.define(text.ADVANCE, **values)
    module.state_bytes = module.size * (size + m + max(n, 1) * values["filters"]) + 8
    module.stack_bytes += module.size * size
