"""`optctl designer`."""

import threading
import webbrowser
from contextlib import suppress
from typing import Annotated

import typer

from optctl._core.errors import InputError

from . import _options as options
from ._options import option
from ._printing import remark


def command(
    target: Annotated[
        str | None,
        typer.Argument(
            metavar="TARGET",
            help="A design file or a bundled target; without one, the page offers examples.",
        ),
    ] = None,
    port: Annotated[int, option("N", "The port on 127.0.0.1; by default any that is free.")] = 0,
    no_browser: Annotated[bool, options.switch("--no-browser", "Only print the address.")] = False,
    run_fmu: options.RunFmu = False,
) -> None:
    """Design in the browser: move a limit, and see the loop answer."""
    from optctl.designer import Server, Session

    if not 0 <= port <= 65535:
        raise InputError(f"--port {port} is no port; give one from 1024 to 65535")
    with Server(Session(target, run_fmu), port) as server, suppress(KeyboardInterrupt):
        print(server.address, flush=True)
        remark("The designer runs at this address. Ctrl-C ends it; save your design first.")
        if not no_browser:
            threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
        server.serve_forever()
