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
    fmu: Annotated[Path | None, option("FILE.fmu", "Write an FMU for co-simulation.")] = None,
    precision: Annotated[
        str, option("double|float", "Of the C; by default double. Float keeps a rounding margin.")
    ] = "double",
    prefix: Annotated[str | None, option("NAME", "Of the C's files and names.")] = None,
    governor: Annotated[str | None, option("KIND", "Another kind than the file's.")] = None,
) -> None:
    """Design a file's governor or MPC, verify it, and save it or export it as C or an FMU."""
    from optctl.design import read_design
    from optctl.export import check_fmu, printed_c, write_c, write_fmu
    from optctl.files import save

    if out:
        check_file("--out", out, "governor.json", [file])
    if fmu:
        check_file("--fmu", fmu, "controller.fmu", [file, out])
        check_fmu(fmu)
    if c or not fmu:
        check_c(c, prefix, precision)
    design = read_design(file)
    profiles = list(design.profiles)
    controller = design.build(governor)
    if controller is None:
        raise InputError(f"{file} has no [controller] to design alone; leave out --governor none")
    parts = getattr(controller, "stages", (controller,))
    for part in parts:
        if hasattr(part, "admissible"):
            part.admissible.verify()
    printed = printed_c(controller, prefix, precision) if c or fmu else None
    lines = [f"{design.title}: a step every {controller.dt:g} s"]
    lines += [line for part in parts for line in _described(part)]
    if any(not part.ports.outputs for part in parts) and design.prediction == "linear":
        lines.append("The proof is for the true state; leave a margin for the observer's error.")
    if profiles:
        lines.append(f"Profiles for `optctl compare`: {', '.join(profiles)}")
    show(*lines)
    if out:
        remark(f"wrote {save(controller, out)}")
    if c and printed:
        show_c(write_c(printed, c))
    if fmu and printed:
        remark(f"wrote {write_fmu(printed, fmu)}")
    if not (out or c or fmu):
        remark("nothing was written; add --out governor.json or --c DIR, or --fmu FILE.fmu")


def _described(part: Any) -> list[str]:
    """Return lines on one part, whose set has been verified if it has one."""
    from optctl._core.arrays import count

    ports = part.ports
    reads = ", ".join(dict.fromkeys(ports.measurements + ports.disturbances))
    if len(reads) > 200:
        reads = count(len(ports.measurements + ports.disturbances), "signal")
    gives = f"sets {', '.join(ports.outputs)}" if ports.outputs else "estimates the state"
    lines = [f"{type(part).__name__} reads {reads or 'no sensor'} and {gives}."]
    if admissible := getattr(part, "admissible", None):
        proof = "inside an invariant set" if admissible.exact else "invariant"
        lines.append(
            f"  Its set has {count(len(admissible.h), 'row')} and looks {admissible.horizon} steps "
            f"ahead. Verified on the linear model: it is {proof}, and keeps"
        )
        lines += [f"    {limit.text}" for limit in admissible.limits]
        lines += [f"    {limit.text} (operating range)" for limit in admissible.ranges]
    elif prediction := getattr(part, "prediction", None):
        lines.append(f"  It simulates the loop at each step: {prediction.reason}. It is to keep")
        lines += [f"    {limit.text}" for limit in prediction.limits]
        lines.append("  That is checked as it runs, and not proved ahead; run `optctl verify`.")
    return lines
