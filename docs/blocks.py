"""Follow a page of the manual as a reader does, for the tests and for the pictures.

- A block with a `title` is a file that the reader saves.
- The `python` blocks of a page run in order, and share one namespace.
- Each line of an `sh` block runs, and must exit with 0 unless it ends in `# exits with 3`.
- A `toml` block is read as a design file. A fragment after the line `<!-- part of FILE -->` is
  merged over that file and designed. Any other fragment is checked against the schema.
- A `c` block is compiled, so it must include its headers and declare its variables.
- A `text` block holds output, equations or a diagram, and no command.
"""

import http.client
import json
import re
import shlex
import subprocess
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import tomlkit

from optctl.cli import main
from optctl.design import Design
from optctl.design._schema import parse_design

FENCE = re.compile(
    r"^(?:<!-- part of (?P<base>\S+) -->\n+)?"
    r'```(?P<language>\w*)(?: title="(?P<title>[^"]+)")?\n(?P<text>.*?)^```$',
    re.MULTILINE | re.DOTALL,
)
# Installing, checking and timing the project itself is the work of .ci/run and of the benchmarks.
SET_UP = re.compile(
    r"(python3? -m (venv|docs\.)|python3? benchmarks/|source \.venv/|\.ci/run"
    r"|(\.venv/bin/)?(pip|pytest|ruff|mypy|lint-imports|zensical)\b|(sudo )?apt(-get)? )"
)
COMMAND = re.compile(r"^ *(\$ |(optctl|cc|gcc|python3?|pip|pytest) +[-\w])", re.MULTILINE)
# What the schema requires of each section, and a fragment may leave out.
REQUIRED = {
    "system": {"dt": 1.0},
    "controller": {"kind": "pid"},
    "governor": {"limits": []},
    "mpc": {"horizon": 1, "output_weight": 1, "move_weight": 1},
}


def faults(text: str) -> list[str]:
    """Return the reasons why some code on a page would escape `follow`."""
    found = ["a block is indented or has an unknown heading"] * ("```" in FENCE.sub("", text))
    for block in FENCE.finditer(text):
        if block["language"] not in ("python", "sh", "toml", "c", "json", "text"):
            found.append(f"a block is of the unknown kind {block['language']!r}")
        elif block["language"] == "text" and COMMAND.search(block["text"]):
            found.append("a text block holds a command; make it an sh block")
    return found


def commands(text: str) -> list[str]:
    """Return the commands of an `sh` block, each on one line, but for those that set up."""
    lines = (" ".join(line.split()) for line in text.replace("\\\n", " ").splitlines())
    return [line for line in lines if line and line[0] != "#" and not SET_UP.match(line)]


def exit_code(command: str) -> int | str | None:
    """Run a command. optctl runs in this process, which spares its imports."""
    program, *arguments = shlex.split(command, comments=True)
    if program != "optctl":
        return subprocess.run(command, shell=True, check=False).returncode
    if arguments[0] == "designer":
        return visit_designer(arguments)
    try:
        main(arguments)
    except SystemExit as end:
        return end.code or 0
    return 0


def visit_designer(arguments: list[str]) -> int:
    """Start the designer, fetch its page, and stop it. Return 0 if the page came."""
    command = [sys.executable, "-m", "optctl", *arguments, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = urlsplit(server.stdout.readline().strip())
            if not address.netloc:
                return server.wait()
            connection = http.client.HTTPConnection(address.netloc, timeout=60)
            connection.request("GET", f"/?{address.query}")
            status = connection.getresponse().status
            connection.close()
            return 0 if status == 200 else status
        finally:
            server.terminate()


def read_toml(text: str, base: str | None) -> None:
    """Read a design file or a fragment of one, and raise for whatever is wrong in it."""
    values, path = tomllib.loads(text), Path(base or "block.toml")
    if base:
        whole = tomllib.loads(path.read_text(encoding="utf-8"))
        for key, value in values.items():
            whole[key] = whole.get(key, {}) | value if isinstance(value, dict) else value
        design = Design(path, text=tomlkit.dumps(whole), run_fmu=True)
        _ = design.profiles, design.build()
    elif "dt" in values.get("system", {}) and not re.search(r"\bfile *=", text):
        _ = Design(path, text=text).profiles
    else:
        sections = [key for key in REQUIRED if key in values or key == "system"]
        filled = {key: REQUIRED[key] | values.get(key, {}) for key in sections}
        parse_design(path, tomlkit.dumps(values | filled))


def follow(page: Path, is_run: Callable[[str], bool]) -> dict[str, Any]:
    """Take a page's blocks in order, in the current folder, and return Python's variables."""
    text = page.read_text(encoding="utf-8")
    namespace: dict[str, Any] = {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        language, code, lines = block["language"], block["text"], []
        if name := block["title"] or ("block.c" if language == "c" else None):
            Path(name).write_text(code, encoding="utf-8")
        if language == "python":
            padding = "\n" * text.count("\n", 0, block.start("text"))  # for a traceback's lines
            exec(compile(padding + code, str(page), "exec"), namespace)  # noqa: S102
        elif language == "toml":
            read_toml(code, block["base"])
        elif language == "json":
            json.loads(code)
        elif language == "c":
            lines = [f"cc -std=c99 -pedantic-errors -fsyntax-only {name}"]
        elif language == "sh":
            lines = commands(code)
        for command in filter(is_run, lines):
            stated = re.search(r"# exits with (\d)", command)
            if (ended := exit_code(command)) != (int(stated[1]) if stated else 0):
                raise RuntimeError(f"{page.name}: `{command}` exited with {ended}")
    return namespace
