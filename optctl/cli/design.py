"""`optctl design`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from optctl._core.errors import InputError

from . import _options as options
from ._options import check_c, check_file, option
from ._printing import remark, show, show_c


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE.toml", help="A design file; `optctl init` writes one.")
    ],
    out: Annotated[Path | None, option("FILE.json", "Save the result, for optctl.load.")] = None,
    c: options.CFolder = None,
    fmu: Annotated[Path | None, option("FILE.fmu", "Write an FMU for co-simulation.")] = None,
    flash: Annotated[
        float | None, option("KB", "Keep as many of the set's rows as fit in this much flash.")
    ] = None,
    precision: options.Precision = "double",
    prefix: options.Prefix = None,
    governor: Annotated[
        str | None, option("KIND", "The controller; by default the file's own.")
    ] = None,
    run_fmu: options.RunFmu = False,
) -> None:
    """Design a file's governor or MPC, and save it or export it as C or an FMU.

    A governor's set is proved on the linear model before anything is written. In float, the C keeps
    a small margin for rounding.
    """
    from optctl.design import read_design
    from optctl.export import check_fmu, printed_c, size_warning, within_flash, write_c, write_fmu
    from optctl.files import save

    if out:
        check_file("--out", out, "governor.json", [file])
    if fmu:
        check_file("--fmu", fmu, "controller.fmu", [file, out])
        check_fmu(fmu)
    if c or not (fmu or flash is not None):
        check_c(c, prefix, precision)
    design = read_design(file, run_fmu=run_fmu)
    profiles = list(design.profiles)
    controller = design.build(governor)
    if controller is None:
        raise InputError(f"{file} has no [controller] to design alone; leave out --governor none")
    whole, printed = controller, None
    if flash is not None:
        printed = within_flash(whole, flash, prefix, precision)
        controller = printed.thing
    parts = getattr(controller, "stages", (controller,))
    printed = printed or (printed_c(controller, prefix, precision) if c or fmu else None)
    lines = [f"{design.title}: a step every {controller.dt:g} s"]
    lines += [line for part in parts for line in _described(part)]
    if any(not part.ports.outputs for part in parts) and design.prediction == "linear":
        lines.append("The proof is for the true state; leave a margin for the observer's error.")
    if flash is not None:
        budget = f"{flash:g} kB of flash in {precision}"
        lines += _cost_of_fitting(design, whole, controller, budget, run_fmu)
    if profiles:
        lines.append(f"Profiles for `optctl compare`: {', '.join(profiles)}")
    show(*lines)
    if out:
        remark(f"wrote {save(controller, out)}")
    if c and printed:
        show_c(code := write_c(printed, c))
        if message := size_warning(code, precision, is_budgeted=flash is not None):
            remark(f"warning: {message}")
    if fmu and printed:
        remark(f"wrote {write_fmu(printed, fmu)}")
    if not (out or c or fmu):
        remark("nothing was written; add --out FILE.json, --c DIR or --fmu FILE.fmu")


def _cost_of_fitting(design: Any, whole: Any, fitted: Any, budget: str, run_fmu: bool) -> list[str]:
    """Return lines on what a governor loses with the rows that did not fit."""
    from optctl.studies import find_target

    if fitted is whole:
        return [f"It fits in {budget} as it is."]
    pairs = zip(*(getattr(one, "stages", (one,)) for one in (whole, fitted)), strict=True)
    before, after = next((a.admissible, b.admissible) for a, b in pairs if a is not b)
    lines = [
        f"To fit in {budget}, the set keeps {len(after.h)} of its {len(before.h)} rows, and "
        f"about {100 * after.share:.3g} % of the exact set's volume. The limits still hold.",
        f"  max_rows = {len(after.h)} under [governor] gives `optctl compare` the same set.",
    ]
    if hasattr(design.plant, "fmu") and not run_fmu:
        return lines
    target = find_target(design.path, run_fmu)
    profile = target.profile()
    runs = (target.simulate(target.plant(), one, profile, {}) for one in (whole, fitted))
    errors: list[Any] = [target.tracking_error(run) for run in runs]
    if None not in errors:
        change = "from {:.3g} % to {:.3g} %".format(*errors)
        lines.insert(1, f"  On the profile {profile.name}, the tracking error goes {change}.")
    return lines


def _described(part: Any) -> list[str]:
    """Return lines on one part, and verify its set if it has one."""
    from optctl._core.arrays import count

    ports = part.ports
    reads = ", ".join(dict.fromkeys(ports.measurements + ports.disturbances))
    if len(reads) > 200:
        reads = count(len(ports.measurements + ports.disturbances), "signal")
    gives = f"sets {', '.join(ports.outputs)}" if ports.outputs else "estimates the state"
    lines = [f"{type(part).__name__} reads {reads or 'no sensor'} and {gives}."]
    if hasattr(part, "regions"):
        lines.append(f"  Its law has {count(len(part.regions), 'region')}, over the ranges")
        lines += [f"    {name}: {a:.4g} to {b:.4g}" for name, (a, b) in part.parameters.items()]
    if admissible := getattr(part, "admissible", None):
        admissible.verify()
        proof = "inside an invariant set" if admissible.exact else "invariant"
        lines.append(
            f"  Its set has {count(len(admissible.h), 'row')} and looks {admissible.horizon} steps "
            f"ahead. Verified on the linear model: it is {proof}, and keeps"
        )
        lines += [f"    {limit.text}" for limit in admissible.limits]
        if admissible.ranges:
            within = "; ".join(limit.text for limit in admissible.ranges)
            lines.append(f"  To bound the set, it also keeps the operating range {within}.")
    elif prediction := getattr(part, "prediction", None):
        lines.append(f"  It simulates the loop at each step: {prediction.reason}. It is to keep")
        lines += [f"    {limit.text}" for limit in prediction.limits]
        lines.append("  That is checked as it runs, and not proved ahead; run `optctl verify`.")
    return lines
