"""The C that joins the exported stages of a `Series`, wired as in Python."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from optctl._core.names import reference_name
from optctl.simulation import Series

from ._c_text import Module, comment_text, listing

_DECLARATIONS = """
typedef struct {
    $real board[$slots]; /* every signal that passes in or out, or between the parts */
$members
    long tick;
    int started;
} ${prefix}_state;

/* Starts from a plant at rest under these measurements, disturbances and inputs. */
void ${prefix}_reset(${prefix}_state *state, const $real y[], const $real d[], const $real u[]);

/* Takes one sample and writes u. Read y before the new u acts. An array that has no entries may
 * be a null pointer. Returns 0; or 1 if a governor's state is outside its set; or 2 if an input
 * is NaN or infinite, and u is then as before. */
int ${prefix}_step(${prefix}_state *state,
    const $real r[], const $real y[], const $real d[], $real u[]);
"""

_FUNCTIONS = """
static int worse(int a, int b) { return a > b ? a : b; }

void ${prefix}_reset(${prefix}_state *state, const $real y[], const $real d[], const $real u[])
{
    $real *const board = state->board;

    (void)y, (void)d, (void)u;
    for (int i = 0; i < $slots; i++) board[i] = 0;
    state->tick = state->started = 0;
$resets
}

int ${prefix}_step(${prefix}_state *state,
    const $real r[], const $real y[], const $real d[], $real u[])
{
    $real *const board = state->board;
    const $real *now = board;
    const $real given[] = $given;
    $real last[$slots];
    int status = 0;

    (void)r, (void)y, (void)d;
    for (int i = 0; i < $slots; i++) last[i] = board[i];
    for (int k = 0; k < $inputs && !status; k++) {
        if (!(given[k] >= -$largest && given[k] <= $largest)) {
            /* Every part gets the bad value, and so lets the sample pass. */
            for (int i = 0; i < $slots; i++) last[i] = given[k];
            now = last;
            status = 2;
        }
    }
    for (int k = 0; k < $inputs && !status; k++) board[input_slot[k]] = given[k];
$steps
#if $slower
    state->tick = (state->tick + 1) % $period;
#endif
    state->started = 1;
    for (int i = 0; i < ${PREFIX}_OUTPUTS; i++) u[i] = board[output_slot[i]];
    return status;
}
"""


def write_series(module: Module, series: Series, parts: list[Module]) -> None:
    """Fill a module with the functions that call the parts in order."""
    ports, slots = series.ports, len(series._board)
    stages: tuple[Any, ...] = series.stages
    systems = [s.admissible.system if hasattr(s, "admissible") else s.as_system() for s in stages]
    units = {name: unit for system in systems for name, unit in system.units.items()}
    names = ", ".join(f"{part.prefix}.c" for part in parts)
    module.summary += [f"The whole controller: {names}.", f"Call it every {series.dt:g} s.", ""]
    groups = ports.references, ports.measurements, ports.disturbances, ports.outputs
    arrays = dict(zip("rydu", groups, strict=True))
    for array, entries in arrays.items():
        module.summary += listing(array, entries, units)
    module.includes += [f"{part.prefix}.h" for part in parts]
    module.counts(
        REFERENCES=len(ports.references), MEASUREMENTS=len(ports.measurements),
        DISTURBANCES=len(ports.disturbances), OUTPUTS=len(ports.outputs),
    )  # fmt: skip
    members = [f"    {p.prefix}_state {p.prefix}_part;" for p in parts if p.state_bytes]
    module.declare(_DECLARATIONS, slots=slots, members="\n".join(members))
    inputs = [*series._r, *series._y, *series._d]
    module.integers("input_slot", inputs, "Where r, y and d stand on the board")
    module.integers("output_slot", series._outputs, "Where u stands")
    known = {name: f"{a}[{i}]" for a in "ydu" for i, name in enumerate(arrays[a])}
    resets, steps = [], []
    for stage, part in zip(series._stages, parts, strict=True):
        resets += _reset(module, stage, part, _with_references(known))
        known = {series._names[slot]: f"board[{slot}]" for slot in stage.outputs} | known
        steps += _published(stage, part)
    for slot in (*series._r, *series._d):
        if value := _with_references(known).get(series._names[slot]):
            resets.append(f"board[{slot}] = {value};")
        else:
            steps.append(f"if (!state->started && !status) last[{slot}] = board[{slot}];")
    for stage, part in zip(series._stages, parts, strict=True):
        steps += _step(module, series, stage, part)
    period = math.lcm(*(stage.every for stage in series._stages))
    legend = "\n".join(f" * {line}" for line in listing("board", series._names, units))
    module.define("/* The signals:\n$legend\n */", legend=legend)
    module.define(
        _FUNCTIONS, slots=slots, inputs=len(inputs),
        resets=_indented(resets), steps=_indented(steps),
        given=_braces(f"{a}[{i}]" for a in "ryd" for i in range(len(arrays[a]))),
        period=period, slower=period > 1,
    )  # fmt: skip
    for total in ("constant_bytes", "state_bytes", "multiplications", "divisions"):
        setattr(module, total, sum(getattr(each, total) for each in (module, *parts)))
    module.state_bytes += module.size * slots + 16
    module.stack_bytes = max(p.stack_bytes for p in parts) + module.size * (2 * slots + len(inputs))
    module.margin = max(part.margin for part in parts)


def _with_references(known: dict[str, str]) -> dict[str, str]:
    """At rest, a reference has the value of its signal."""
    return {reference_name(name): value for name, value in known.items()} | known


def _reset(module: Module, stage: Any, part: Module, at_rest: dict[str, str]) -> list[str]:
    controller = stage.controller
    outputs = zip(stage.outputs, controller.ports.outputs, controller._nominal_output, strict=True)
    lines = [f"board[{i}] = {at_rest.get(name, module.literal(u0))};" for i, name, u0 in outputs]
    if hasattr(controller, "admissible"):
        call = f"{part.prefix}_reset(&state->{part.prefix}_part);"
        return [*lines, call] if part.state_bytes else lines
    law = controller.as_system()
    w = [at_rest.get(name, module.literal(w0)) for name, w0 in zip(law.inputs, law.u0, strict=True)]
    call = f"{part.prefix}_reset({_arguments(stage, part)});"
    return [*lines, *_block("", [f"const {module.real} w[] = {_braces(w)};", call])]


def _published(stage: Any, part: Module) -> list[str]:
    if not len(stage.states):
        return []
    return [f"{part.prefix}_read(&state->{part.prefix}_part, board + {stage.states[0]});"]


def _step(module: Module, series: Series, stage: Any, part: Module) -> list[str]:
    lines = []
    for slot, other, law, row in stage.foreseen:
        values = _at("now", other.states) + _at("last", other.references)
        values += _at("now", other.measurements) + _at("last", other.disturbances)
        gains, origin = np.append(law.C[row], law.D[row]), np.append(law.x0, law.u0)
        terms = [
            f"{module.literal(gain)} * ({value} - {module.literal(zero)})"
            for gain, value, zero in zip(gains, values, origin, strict=True)
            if gain
        ]
        lines.append(f"/* {comment_text(series._names[slot])}, if the references stayed */")
        lines.append(f"board[{slot}] = {' + '.join([module.literal(law.y0[row]), *terms])};")
        module.multiplications += len(terms)
    looks_back = getattr(stage.controller, "looks_back", False)
    w = _at("now", [*stage.references, *stage.measurements])
    w += _at("last" if looks_back else "now", stage.disturbances)
    lines.append(f"const {module.real} w[] = {_braces(w)};")
    if hasattr(stage.controller, "admissible"):
        arguments = f"w + {len(stage.references)}, w, board + {stage.outputs[0]}"
        call = (
            f"advance(&state->{part.prefix}_part, {arguments})"
            if part.state_bytes
            else f"step({arguments})"
        )
    else:
        call = f"step({_arguments(stage, part)})"
    lines += [f"status = worse(status, {part.prefix}_{call});", *_published(stage, part)]
    return _block(f"if (state->tick % {stage.every} == 0) " * (stage.every > 1), lines)


def _arguments(stage: Any, part: Module) -> str:
    """Return a linear controller's arguments, for its inputs in `w`."""
    sizes = [len(slots) for slots in (stage.references, stage.measurements, stage.disturbances)]
    inputs = [f"w + {sum(sizes[:i])}" if size else "0" for i, size in enumerate(sizes)]
    u = f"board + {stage.outputs[0]}" if len(stage.outputs) else "0"
    return ", ".join([f"&state->{part.prefix}_part", *inputs, u]).replace("w + 0", "w")


def _at(array: str, slots: Iterable[int]) -> list[str]:
    return [f"{array}[{slot}]" for slot in slots]


def _braces(items: Iterable[str]) -> str:
    return "{" + ", ".join(items) + "}"


def _block(opening: str, lines: list[str]) -> list[str]:
    return [opening + "{", *(f"    {line}" for line in lines), "}"]


def _indented(lines: list[str]) -> str:
    wrapper = textwrap.TextWrapper(
        100, "    ", " " * 12, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, lines))
