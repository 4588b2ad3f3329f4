"""`optctl design`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from optctl._core.errors import InputError

from ._options import check_c, check_file, option
from ._printing import remark, show, show_c


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE.toml", help="A design file; `optctl init` writes one.")
    ],
    out: Annotated[Path | None, option("FILE.json", "Save the result, for optctl.load.")] = None,
    c: Annotated[Path | None, option("DIR", "Write C99 here.", "--c")] = None,
    precision: Annotated[
        str, option("double|float", "Of the C; by default double. Float keeps a rounding margin.")
    ] = "double",
    prefix: Annotated[str | None, option("NAME", "Of the C's files and names.")] = None,
    governor: Annotated[str | None, option("KIND", "Another kind than the file's.")] = None,
) -> None:
    """Design a file's governor or MPC, verify it, and save it or export it as C."""
    from optctl.design import predictive_recipe, read_design
    from optctl.export import c_modules, write_modules
    from optctl.files import save

    if out:
        check_file("--out", out, "governor.json", [file])
    check_c(c, prefix, precision)
    design = read_design(file)
    profiles = list(design.profiles)
    controller = design.build(governor)
    if controller is None:
        raise InputError(f"{file} has no [controller] to design alone; leave out --governor none")
    stages = getattr(controller, "stages", (controller,))
    for stage in stages:
        if hasattr(stage, "admissible"):
            stage.admissible.verify()
    modules = c_modules(controller, prefix, precision) if c else []
    lines = [f"{design.title}: a step every {controller.dt:g} s"]
    lines += [line for stage in stages for line in _described(stage)]
    if any(not stage.ports.outputs for stage in stages):
        lines.append("The proof is for the true state; leave a margin for the observer's error.")
    if profiles:
        lines.append(f"Profiles for `optctl compare`: {', '.join(profiles)}")
    show(*lines)
    if out:
        remark(f"wrote {save(predictive_recipe(design, governor) or controller, out)}")
    if c:
        show_c(write_modules(modules, c))
    if not (out or c):
        remark("nothing was written; add --out governor.json or --c DIR")


def _described(stage: Any) -> list[str]:
    """Return lines on one stage, whose set has been verified if it has one."""
    from optctl._core.arrays import count

    ports = stage.ports
    reads = ", ".join(dict.fromkeys(ports.measurements + ports.disturbances))
    if len(reads) > 200:
        reads = count(len(ports.measurements + ports.disturbances), "signal")
    gives = f"sets {', '.join(ports.outputs)}" if ports.outputs else "estimates the state"
    lines = [f"{type(stage).__name__} reads {reads or 'no sensor'} and {gives}."]
    if admissible := getattr(stage, "admissible", None):
        proof = "inside an invariant set" if admissible.exact else "invariant"
        lines.append(
            f"  Its set has {count(len(admissible.h), 'row')} and looks {admissible.horizon} steps "
            f"ahead. Verified on the linear model: it is {proof}, and keeps"
        )
        lines += [f"    {limit.text}" for limit in admissible.limits]
        lines += [f"    {limit.text} (operating range)" for limit in admissible.ranges]
    return lines
