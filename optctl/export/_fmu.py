"""A controller as a functional mock-up unit (FMU): its exported C behind the FMI 2.0 functions."""

import io
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from optctl._core.atomic import PathLike, write_atomic
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.extras import c_compiler, import_fmpy
from optctl.laws import FALLBACK, STATUSES
from optctl.laws.c import initializer

from ._c_export import Printed, printed_c
from ._calls import at_rest, build, calls, signal_names, template
from ._modules import units_of

_OPENING = """\
/* The functions of FMI 2.0 for co-simulation, around {prefix}.c. Written by optctl. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"
{calls}
#define GUID "{guid}"
#define SAMPLE_TIME {dt!r}
#define RATE {rate!r}

/* The variables are the inputs, the outputs, and then the start values of each. */
enum {{ FIRST_OUTPUT = {inputs}, FIRST_START = {signals}, VARIABLES = {variables} }};
static const double usual[VARIABLES + 1] = {usual};

/* The variable that feeds each entry of `in`. */
static const int source[INPUTS + 1] = {source};

"""


def export_fmu(
    controller: Any, path: PathLike, *, prefix: str | None = None, precision: str = "double"
) -> Path:
    """Write a controller as an FMU of FMI 2.0 for co-simulation, and return its path.

    The inputs are `r.NAME`, `y.NAME` and `d.NAME`, and the outputs `u.NAME` and `status`. After
    `doStep` over one sample, the outputs are what `step` returns for the inputs that were set
    before it. They are held under shorter steps; a longer one takes several samples and warns.
    An observer gives its estimate `x.NAME`. The FMU holds the sources, and a binary for this
    platform if there is a C compiler: the one in the variable `CC`, or `cc`, `gcc` or `clang`.

    Args:
        controller: Any that `export_c` takes.
        path: The file, whose name ends in `.fmu`.
        prefix: Of the C's files and names, and the FMU's model identifier.
        precision: Of the controller's arithmetic. The FMU's variables are always doubles.
    """
    check_fmu(path)
    return write_fmu(printed_c(controller, prefix, precision), path)


def check_fmu(path: PathLike) -> None:
    """Raise now if no FMU could be written under this name."""
    if Path(path).suffix.lower() != ".fmu":
        raise InputError(f"other tools would not take {path} for an FMU; end its name in .fmu")
    import_fmpy()


def write_fmu(printed: Printed, path: PathLike) -> Path:
    """Write the FMU of what `printed_c` gave."""
    controller, prefix, texts = printed.thing, printed.module.prefix, printed.texts()
    if not hasattr(controller, "ports"):
        raise InputError("an FMU is made of a controller; for a table, use export_c")
    (wired, outputs), rest = signal_names(controller), at_rest(controller)
    inputs = dict(zip(wired, rest[0], strict=True))
    signals = inputs | dict(zip(outputs, rest[1], strict=True))
    starts = {f"start.{name}": value for name, value in signals.items() if name[0] != "x"}
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, repr((texts, signals)))}}}"
    opening = _OPENING.format(
        prefix=prefix,
        calls=calls(controller, printed.module),
        guid=guid,
        dt=float(controller.dt or 0),
        rate=1 / float(controller.dt or 1),
        inputs=len(inputs),
        signals=len(signals),
        variables=len(signals | starts),
        usual=initializer(np.array([*(signals | starts).values(), 0.0]), "double"),
        source=initializer(np.array([*map(list(inputs).index, wired), 0]), "double"),
    )
    texts[f"{prefix}-fmi2.c"] = opening + template("fmu.c")
    root = _description(printed, guid, [name for name in texts if name.endswith(".c")])
    _add_variables(root, signals | starts, units_of(controller))
    indent(root)
    members = {"modelDescription.xml": tostring(root, "UTF-8", xml_declaration=True)}
    members |= {f"sources/{name}": text.encode() for name, text in texts.items()}
    members |= _binary(prefix, texts, path)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)  # with no date, so that equal designs give equal files
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return write_atomic(path, packed.getvalue())


def _binary(prefix: str, texts: dict[str, str], path: PathLike) -> dict[str, bytes]:
    fmpy, compiler = import_fmpy(), c_compiler()
    if not compiler:
        message = (
            f"there is no C compiler, so {path} has sources and no binary; let your tool compile "
            "it, or name a compiler in the environment variable CC"
        )
        warnings.warn(message, OptctlWarning, stacklevel=4)
        return {}
    headers, name = Path(fmpy.__file__).parent / "c-code", prefix + fmpy.sharedLibraryExtension
    # Hidden names keep two such FMUs in one process from calling each other's functions.
    flags = ["-shared", "-fPIC", "-fvisibility=hidden", f"-I{headers}"]
    with tempfile.TemporaryDirectory() as folder:
        library = build([*compiler, *flags], texts, Path(folder, name))
        return {f"binaries/{fmpy.platform}/{name}": library.read_bytes()}


def _description(printed: Printed, guid: str, sources: list[str]) -> Element:
    module, dt = printed.module, printed.thing.dt
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=module.prefix,
        guid=guid,
        description=module.summary[0].removesuffix(" It keeps:"),
        generationTool="optctl",
    )
    interface = SubElement(
        root,
        "CoSimulation",
        modelIdentifier=module.prefix,
        canHandleVariableCommunicationStepSize="true",
        canNotUseMemoryManagementFunctions="true",
        canGetAndSetFMUstate="true",
    )
    listing = SubElement(interface, "SourceFiles")
    listing.extend([Element("File", name=name) for name in sources])
    experiment = SubElement(root, "DefaultExperiment", startTime="0")
    experiment.attrib |= {"stepSize": repr(float(dt))} if dt else {}
    return root


def _add_variables(root: Element, values: dict[str, float], units: dict[str, str]) -> None:
    variables, used = SubElement(root, "ModelVariables"), {}
    for place, (name, value) in enumerate(values.items()):
        array = name.partition(".")[0]
        causality = {"u": "output", "x": "output", "start": "parameter"}.get(array, "input")
        variable = SubElement(variables, "ScalarVariable", name=_printable(name))
        variable.attrib |= {"valueReference": str(place), "causality": causality}
        variable.attrib |= {"variability": "fixed"} if causality == "parameter" else {}
        variable.attrib |= {"variability": "discrete"} if causality == "output" else {}
        number = SubElement(variable, "Real")
        number.attrib |= {} if causality == "output" else {"start": repr(value)}
        signal = name.removeprefix("start.").partition(".")[2]
        if unit := _printable(units.get(signal) or units.get(signal.removesuffix("_ref"), "")):
            number.attrib["unit"], used[unit] = unit, Element("Unit", name=unit)
    meanings = ", ".join(f"{number} {word}" for number, word in enumerate(STATUSES[: FALLBACK + 1]))
    status = SubElement(variables, "ScalarVariable", name="status", description=meanings)
    status.attrib |= {"valueReference": str(len(values)), "causality": "output"}
    status.attrib["variability"] = "discrete"
    SubElement(status, "Integer")
    if used:
        root.insert(1, definitions := Element("UnitDefinitions"))
        definitions.extend(list(used.values()))
    structure = SubElement(root, "ModelStructure")
    outputs = [str(i) for i, one in enumerate(variables, 1) if one.get("causality") == "output"]
    # An output changes only in doStep, so a loop through this FMU is not an algebraic one.
    for tag, more in (("Outputs", {"dependencies": ""}), ("InitialUnknowns", {})):
        SubElement(structure, tag).extend([Element("Unknown", more, index=i) for i in outputs])


def _printable(text: str) -> str:
    """Return a user's text with each character that XML cannot hold as its escape."""
    return "".join(one if one.isprintable() else ascii(one)[1:-1] for one in text)
