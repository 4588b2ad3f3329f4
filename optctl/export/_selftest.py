"""Test vectors that Python records, and the program that checks an export against them."""

import contextlib
import copy
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import OptctlError
from optctl.laws import HELD, OK, compiled
from optctl.laws.c import Module, initializer
from optctl.plants import NonlinearPlant
from optctl.simulation import simulate

from ._calls import at_rest, calls, template
from ._for_c import as_printed

_EPISODE = 12  # steps from one reset to the next; few, since no plant undoes what rounding adds up
_MISSED = 7  # the step of each episode that lacks a measurement
_SIZES = (1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 10.0)  # of the changes in each episode, as a share
_TWINS = 4
_ROUNDING = {"double": 1e-10, "float": 2e-6}  # by which a twin's inputs differ, as a share
_TOLERANCE = {"double": 1e-6, "float": 1e-3}  # the least, as a share of an output's travel

_VECTORS = """\
/* Steps that optctl recorded in Python, for {prefix}_selftest.c. */
#include <float.h>

enum {{ STEPS = {steps}, EPISODE = {episode} }};

/* The inputs and then the outputs from which each episode starts. */
static const Real at_rest[INPUTS + OUTPUTS + 1] = {at_rest};
static const Real inputs[STEPS][INPUTS] = {inputs};

/* The input that is NaN in each step; -1 for none. */
static const int missing[STEPS] = {missing};
static const Real outputs[STEPS][OUTPUTS] = {outputs};

/* These are wider where rounding can change the result more. */
static const Real tolerances[STEPS][OUTPUTS] = {tolerances};

/* One bit for each status that is right. */
static const int statuses[STEPS] = {statuses};
"""
_OPENING = """\
/* Checks that {prefix}.c, as your compiler builds it, takes the steps that Python recorded:
 *
 *     cc -std=c99 -o check selftest/{prefix}_selftest.c {sources} -lm && ./check
 *
 * To call {prefix}_selftest() from a program of your own, define SELFTEST_WITHOUT_MAIN.
 * Written by optctl.
 */
#define SELFTEST {prefix}_selftest

{calls}
#include "{prefix}_vectors.h"

"""


def selftest_files(thing: Any, module: Module, margin: float, sources: list[str]) -> dict[str, str]:
    """Return the vectors and the program by their paths within the export's folder."""
    real, prefix = module.real, module.prefix
    rest, inputs = _stimulus(thing)
    inputs = inputs.astype(np.float32).astype(float)  # short to print, and exact in either type
    missing = np.full(len(inputs), -1)
    missing[_MISSED::_EPISODE] = _first_measurement(thing, inputs.shape[1])
    outputs, tolerances, statuses = _expected(thing, module, margin, rest, inputs, missing)
    arrays = {"at_rest": np.append(rest, 0.0), "inputs": inputs, "missing": missing}
    arrays |= {"outputs": outputs, "tolerances": tolerances, "statuses": statuses}
    texts = {name: initializer(values, real) for name, values in arrays.items()}
    vectors = _VECTORS.format(prefix=prefix, steps=len(inputs), episode=_EPISODE, **texts)
    command = " ".join(sources)
    opening = _OPENING.format(prefix=prefix, sources=command, calls=calls(thing, module, "../"))
    return {
        f"selftest/{prefix}_vectors.h": vectors,
        f"selftest/{prefix}_selftest.c": opening + template("selftest.c"),
    }


def _first_measurement(thing: Any, inputs: int) -> int:
    return len(thing.ports.references) % inputs if hasattr(thing, "ports") else 0


def _stimulus(thing: Any) -> tuple[Array, Array]:
    """Return the inputs and outputs at rest, and a row of inputs for each step.

    The units are not known, so the episodes run from changes that are surely small to ones that
    are surely past the limits. The measurements drift more slowly than the references jump.
    """
    random, steps = np.random.default_rng(0), _EPISODE * len(_SIZES)
    if not hasattr(thing, "ports"):
        first, last = np.transpose([axis[[0, -1]] for axis in thing.axes.values()])
        loads = first + (last - first) * random.uniform(-0.1, 1.1, (steps, len(first)))
        return np.zeros(len(first) + len(thing.names)), loads
    (center, outputs), m = at_rest(thing), len(thing.ports.references)
    changes = 0.02 * np.cumsum(random.uniform(-1, 1, (len(_SIZES), _EPISODE, len(center))), axis=1)
    changes[..., :m] = np.repeat(random.uniform(-1, 1, (len(_SIZES), 2, m)), _EPISODE // 2, axis=1)
    changes *= np.reshape(_SIZES, (-1, 1, 1)) * np.maximum(0.1 * np.abs(center), 1.0)
    episodes = center + changes
    if plant := _nonlinear_plant(thing):
        twin = copy.deepcopy(as_printed(thing))
        for episode in episodes:
            _close_the_loop(plant, twin, episode)
    return np.array(center + outputs), episodes.reshape(steps, len(center))


def _nonlinear_plant(thing: Any) -> NonlinearPlant | None:
    """Return the equations that a controller, or a part of it, predicts or estimates with."""
    parts = (getattr(one, "prediction", one) for one in getattr(thing, "stages", [thing]))
    plants = (getattr(part, "plant", None) for part in parts)
    return next((plant for plant in plants if isinstance(plant, NonlinearPlant)), None)


def _close_the_loop(plant: NonlinearPlant, controller: Any, episode: Array) -> None:
    """Replace an episode's measurements with the plant's answer, if the two can be connected.

    Measurements that no plant could give make an estimator and a search erratic.
    """
    ports, m = controller.ports, len(controller.ports.references)
    demands = dict(zip(ports.references, episode.T, strict=False))
    with contextlib.suppress(OptctlError):
        run = simulate(plant, controller, demands, initial={}, sensors="state", preview=False)
        for i, name in enumerate(ports.measurements + ports.disturbances, start=m):
            episode[: len(run.time), i] = run[name]


def _expected(
    thing: Any, module: Module, margin: float, rest: Array, inputs: Array, missing: Array
) -> tuple[Array, Array, Array]:
    """Return the outputs, their tolerances, and the statuses as bits.

    A step can magnify rounding, as where a limit hardly depends on a reference. Twins with
    slightly different inputs show by how much; every other twin also keeps the margin of float.
    """
    random, real, runs = np.random.default_rng(1), module.real, []
    twin, careful, run = module.root, module.root, _looked_up
    if hasattr(thing, "ports"):
        twin, run = copy.deepcopy(as_printed(thing)), _replayed
        careful = _with_margin(copy.deepcopy(twin), 2 * margin)
    for i in range(1 + _TWINS):
        noise = _ROUNDING[real] * random.choice([-1, 1], inputs.shape) * bool(i)
        given = inputs + noise * np.abs(inputs)
        given[missing >= 0, missing[missing >= 0]] = np.nan
        runs.append(run(careful if i % 2 else twin, rest, given))
    outputs, statuses = (np.array(part) for part in zip(*runs, strict=True))
    shape = (len(_SIZES), _EPISODE, -1)
    spread = np.maximum.accumulate(np.abs(outputs - outputs[0]).max(axis=0).reshape(shape), axis=1)
    travel = np.ptp(outputs[0].reshape(shape), axis=1, keepdims=True)
    size = np.abs(outputs[0]).reshape(shape).max(axis=1, keepdims=True)
    least = _TOLERANCE[real] * (travel + 1e-3 * travel.max()) + 10 * _ROUNDING[real] * size
    tolerances = (least + 4 * spread).reshape(len(inputs), -1)
    allowed = np.bitwise_or.reduce(1 << statuses, axis=0)
    if real == "float" and _nonlinear_plant(thing):
        # After trouble, a search may end elsewhere in float, so any finite step will do.
        trouble: Any = ~np.isin(statuses, (OK, HELD)).all(axis=0).reshape(shape[:2])
        trouble[:, _MISSED + 1] = True
        is_open = np.maximum.accumulate(trouble, axis=1).ravel()
        tolerances[is_open], allowed[is_open] = np.inf, allowed[is_open] | (0xFF ^ 1 << HELD)
    return outputs[0], tolerances, allowed


def _with_margin(thing: Any, margin: float) -> Any:
    for part in getattr(thing, "stages", ()):
        _with_margin(part, margin)
    if hasattr(rows := getattr(thing, "rows", None), "h"):
        rows.h[:] -= margin  # type: ignore[union-attr]
    return thing


def _replayed(thing: Any, rest: Array, inputs: Array) -> tuple[Array, Array]:
    """Return the outputs and statuses under these inputs, from the calls that the C makes."""
    outputs: list[Any] = []
    statuses, n = [], inputs.shape[1]
    law, ports = thing.law, thing.ports
    cuts, sample = np.cumsum([len(ports.references), len(law.y)]), compiled(law, "sample")

    def fill(values: Array) -> None:
        for port, part in zip((law.r, law.y, law.d), np.split(values, cuts), strict=True):
            port[:] = np.resize(part, len(port))

    for k, row in enumerate(inputs):
        if k % _EPISODE == 0:
            fill(rest[:n])
            law.u[:] = rest[n:][: len(law.u)]
            law.reset()
        fill(row)
        statuses.append(sample())
        outputs.append((law.u if ports.outputs else law.x).tolist())
    return np.array(outputs), np.array(statuses)


def _looked_up(thing: Any, rest: Array, inputs: Array) -> tuple[Array, Array]:
    """Return the same for the interface of a table."""
    values, loads = rest[inputs.shape[1] :].copy(), inputs if inputs.shape[1] > 1 else inputs[:, 0]
    statuses, outputs = zip(
        *((thing.lookup(at, values), values.copy()) for at in loads), strict=True
    )
    return np.array(outputs), np.array(statuses)
