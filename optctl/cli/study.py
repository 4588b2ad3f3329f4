"""`optctl study`."""

from json import dumps
from pathlib import Path
from typing import Annotated

import typer

from optctl._core.atomic import check_folder
from optctl._core.errors import InputError

from . import _options as options
from ._options import option
from ._printing import remark, show


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The study; leave it out for the list.")
    ] = None,
    out: Annotated[Path | None, option("DIR", "Write report.html, with the plots, here.")] = None,
    json: options.Json = False,
) -> None:
    """Reproduce a published study, and print its figures beside ours."""
    from optctl.report import TextTable
    from optctl.studies import list_studies, run_study

    if name is None:
        if out:
            raise InputError("--out needs the name of a study; `optctl study` lists them")
        studies = list_studies()
        if json:
            print(dumps({"studies": studies}, indent=2))
        else:
            show(TextTable(["study", "what it shows"], list(studies.items()), text_columns=(0, 1)))
        return
    if out:
        check_folder(out)
    findings = run_study(name)
    if json:
        print(findings.to_json())
    else:
        show(findings.title, "", findings.summary, *findings.tables())
    remark(f"wrote {findings.write(out)}" if out else "--out DIR writes a report with the plots")
