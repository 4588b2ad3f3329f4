"""The `optctl` command. Each subcommand is the function `command` of the file with its name."""

import atexit
import errno
import gc
import io
import os
import sys
import warnings
from importlib import import_module
from typing import Annotated, Any

import typer

from optctl._core.errors import InfeasibleError, InputError, OptctlError

from ._command import Command
from ._help import TargetsCommand
from .identify import NamesCommand

_COMMANDS = "init identify designer compare verify design setpoints sweep study profile".split()
_CLASSES = dict.fromkeys(("compare", "verify", "sweep"), TargetsCommand) | {
    "identify": NamesCommand
}
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _name in _COMMANDS:
    _class = _CLASSES.get(_name, Command)
    _command = import_module(f"{__name__}.{_name}").command
    app.command(_name, cls=_class, short_help=(_command.__doc__ or "").split("\n")[0])(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"optctl {version('optctl')}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Control under constraints: from a model or a log to a verified governor or MPC in C.

    To see it work: optctl compare fuel-cell --profile us06

    For your own plant, start with `optctl identify` on a log, or with `optctl init`.
    """


def _show_warning(message: Warning | str, *_: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _run(arguments: list[str] | None) -> None:
    """Run a command, and see its output through to where it goes."""
    try:
        try:
            app(arguments, prog_name="optctl")
        finally:
            sys.stdout.flush()
    except OSError as error:
        if error.filename or error.errno not in (*_NO_ROOM, errno.EPIPE):
            raise
        # Python flushes again as it exits, and would complain in its own words.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno == errno.EPIPE:  # the reader has seen enough, as `head` does
            sys.exit(1)
        raise OptctlError(
            f"cannot write the output: {error.strerror}; free some space, or send it elsewhere"
        ) from None


def main(arguments: list[str] | None = None) -> None:
    """Run the command line and exit: with 2 for bad input, and with 1 for any other failure."""
    sys.stdout = sys.stdout or io.StringIO()  # a service may be started without one
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit a legacy code page
    if arguments is None:  # the process is ours, and most of its objects are those of its imports
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            _run(arguments)
        except OptctlError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError | InfeasibleError) else 1)
