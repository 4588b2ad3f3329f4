"""One way to call any export from C, for the programs around it: the FMU and the tests."""

import re
import subprocess
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from optctl._core.errors import FileError
from optctl.laws.c import Module

_CALLS = """\
#include "{folder}{prefix}.h"

typedef {real} Real;
enum {{ INPUTS = {inputs}, OUTPUTS = {outputs} }};

/* The inputs are the references, the measurements and the disturbances, in that order. */
typedef struct {{
    {state}Real in[INPUTS + 1], out[OUTPUTS + 1];
}} Memory;

/* Starts from rest under the values in m->in and m->out. */
static void restart(Memory *m)
{{
    {restart};
}}

/* Takes a sample from m->in to m->out, and returns its status. */
static int sample(Memory *m)
{{
    const int status = {step};{read}
    return status;
}}
"""


def signal_names(thing: Any) -> tuple[list[str], list[str]]:
    """Return the entries of `in` and `out`, as in `y.NAME`. An observer gives its estimate."""
    ports = thing.ports
    arrays = {"r": ports.references, "y": ports.measurements, "d": ports.disturbances}
    inputs = [f"{array}.{name}" for array, names in arrays.items() for name in names]
    return inputs, [f"u.{name}" for name in ports.outputs] or [f"x.{n}" for n in ports.states]


def at_rest(controller: Any) -> tuple[list[float], list[float]]:
    """Return `in` and `out` at the operating point. An observer's `out` is not read."""
    inputs = [*controller._nominal_inputs.tolist(), *controller._nominal_disturbance.tolist()]
    return inputs, controller._nominal_output.tolist() or [0.0] * len(controller.ports.states)


def calls(thing: Any, module: Module, folder: str = "") -> str:
    """Return C that defines `Memory`, `restart` and `sample` for the export of a thing."""
    if hasattr(thing, "ports"):
        ports, (inputs, outputs) = thing.ports, map(len, signal_names(thing))
        y = f"m->in + {len(ports.references)}"
        d = f"m->in + {len(ports.references + ports.measurements)}"
        arguments = {"state": "&m->state", "r": "m->in", "y": y, "x": y, "d": d}
        is_observer = not ports.outputs and f"{module.prefix}_read" in module.declarations
    else:
        inputs, outputs, is_observer = len(thing.axes), len(thing.names), False
        arguments = {"at": "m->in" if inputs > 1 else "m->in[0]"}

    def call(*choices: str) -> str:
        for name in (f"{module.prefix}_{choice}" for choice in choices):
            if declaration := module.declarations.get(name):
                names = re.findall(r"(\w+)(?:\[\])?[,)]", declaration.rpartition("(")[2])
                return f"{name}({', '.join(arguments.get(one, 'm->out') for one in names)})"
        return "(void)m"

    return _CALLS.format(
        folder=folder,
        prefix=module.prefix,
        real=module.real,
        inputs=inputs,
        outputs=outputs,
        state=f"{module.prefix}_state state;\n    " * ("state" in arguments),
        restart=call("reset"),
        step=call("advance", "step", "lookup"),
        read=f"\n    {module.prefix}_read(&m->state, m->out);" * is_observer,
    )


def template(name: str) -> str:
    """Return the part of a program that is the same for every export."""
    return (files(__package__) / "templates" / name).read_text("utf-8")


def build(command: list[str], texts: Mapping[str, str], program: Path) -> Path:
    """Write some files beside a program or a library, and compile the C among them into it."""
    for name, text in texts.items():
        (program.parent / name).write_text(text, "utf-8")
    sources = [name for name in texts if name.endswith(".c")]
    line = [*command, "-std=c99", "-O2", "-o", program.name, *sources, "-lm"]
    done = subprocess.run(line, cwd=program.parent, capture_output=True, text=True, check=False)
    if done.returncode:
        raise FileError(
            f"{command[0]} cannot build the exported C; check that it can build other programs. "
            f"It says: {done.stderr.strip()[-600:]}"
        )
    return program
