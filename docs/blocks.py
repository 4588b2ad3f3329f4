"""Follow a page of the manual as a reader does, for the tests and for the pictures.

A block with a `title` is a file that the reader saves. Python blocks share one namespace. A command
must exit with 0, unless a comment after it says `# exits with 3`.
"""

import re
import shlex
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

from optctl.cli import main

FENCE = re.compile(
    r'^```(?P<language>\w*)(?: title="(?P<title>[^"]+)")?\n(?P<text>.*?)^```$',
    re.MULTILINE | re.DOTALL,
)


def commands(block: re.Match[str]) -> list[str]:
    """Return the calls of optctl and of the C compiler in a block, each on one line."""
    if block["language"] not in ("sh", "text", ""):
        return []
    lines = (" ".join(line.split()) for line in block["text"].replace("\\\n", " ").splitlines())
    return [line for line in lines if line.startswith(("optctl ", "cc "))]


def exit_code(command: str) -> int | str | None:
    """Run a command. optctl runs in this process, which spares its imports."""
    if command.startswith("cc "):
        return subprocess.run(command, shell=True, check=False).returncode
    try:
        main(shlex.split(command, comments=True)[1:])
    except SystemExit as end:
        return end.code or 0
    return 0


def follow(page: Path, is_run: Callable[[str], bool]) -> dict[str, Any]:
    """Take a page's blocks in order, in the current folder, and return Python's variables."""
    text = page.read_text(encoding="utf-8")
    namespace: dict[str, Any] = {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        if block["title"]:
            Path(block["title"]).write_text(block["text"], encoding="utf-8")
        elif block["language"] == "python":
            padding = "\n" * text.count("\n", 0, block.start("text"))  # for a traceback's lines
            exec(compile(padding + block["text"], str(page), "exec"), namespace)  # noqa: S102
        for command in filter(is_run, commands(block)):
            stated = re.search(r"# exits with (\d)", command)
            if (code := exit_code(command)) != (int(stated[1]) if stated else 0):
                raise RuntimeError(f"{page.name}: `{command}` exited with {code}")
    return namespace
