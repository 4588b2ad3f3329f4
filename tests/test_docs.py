"""The manual against the product: its examples run, and its names, links and flags exist."""

import ast
import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer.main

import optctl
from docs.blocks import FENCE, faults, follow
from optctl._core.lazy import NOT_PUBLIC
from optctl.cli import app

ROOT = Path(__file__).resolve().parent.parent
WRITTEN = (page for page in (ROOT / "docs").rglob("*.md") if page.parent.name != "notebooks")
PAGES = [ROOT / "README.md", *sorted(WRITTEN)]


def over(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda p: p.relative_to(ROOT).as_posix())


def read(page):
    return page.read_text(encoding="utf-8")


def is_run(command):
    if (command.startswith("cc ") or "--target-cost" in command) and not shutil.which("cc"):
        pytest.skip("the manual's C needs a compiler")
    return True


def has_examples(page):
    return any(block["language"] != "text" for block in FENCE.finditer(read(page)))


@over(PAGES)
def test_no_block_escapes_the_tests(page):
    assert not faults(read(page))


@over(list(filter(has_examples, PAGES)))
def test_the_examples_and_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    follow(page, is_run)


@pytest.mark.parametrize(
    "text",
    ["```\nx\n```", "```bash\nls\n```", "```text\noptctl init\n```", "  ```sh\n  ls\n  ```"],
)
def test_a_block_that_would_escape_is_noticed(text):
    assert faults(text)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (
            "```sh\noptctl profile a.csv  # exits with 2\noptctl profile b.csv",
            "b.csv` exited with 2",
        ),
        ("```sh\noptctl designer a.toml", "exited with 2"),
        ("```sh\nfalse", "exited with 1"),
        ("```c\nint f(void) { return g(); }", "exited with 1"),
        ("```toml\n[governor]\nlimit = []", "unknown key 'limit'"),
        (f"<!-- part of {ROOT}/examples/servo.toml -->\n```toml\n[demands]\nz = [0, 1]", "'z'"),
    ],
    ids=["optctl", "designer", "shell", "c", "schema", "merged"],
)
def test_a_block_that_fails_is_noticed(block, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "page.md"
    page.write_text(f"{block}\n```\n")
    with pytest.raises((RuntimeError, optctl.InputError), match=message):
        follow(page, is_run)


def public_names():
    """Return the dotted name of everything that a stub exports, by its own package."""
    names = set()
    for stub in (ROOT / "optctl").rglob("__init__.pyi"):
        package = ".".join(stub.parent.relative_to(ROOT).parts)
        for node in ast.parse(read(stub).partition(NOT_PUBLIC)[0]).body:
            # The top level repeats names of the packages, and adds those of `_core`.
            if package != "optctl" or (node.module or "").startswith("_"):
                names |= {f"{package}.{alias.name}" for alias in node.names}
    return names


def test_the_api_reference_has_exactly_the_public_names():
    text = "".join(map(read, (ROOT / "docs" / "api").glob("*.md")))
    shown = re.findall(r"^::: (\S+)$", text, re.MULTILINE)
    assert sorted(shown) == sorted(public_names())
    last_parts = {part for name in shown for part in name.split(".")}
    assert set(optctl.__all__) <= last_parts


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", FENCE.sub("", read(page)), re.MULTILINE)
    named = re.findall(r"^::: (\S+)$", read(page), re.MULTILINE)
    slugs = (re.sub(r"[-\s]+", "-", re.sub(r"[^\w\s-]", "", h).strip()) for h in headings)
    return {slug.lower() for slug in slugs} | set(named)


@over(PAGES)
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if "://" not in link and not (
            target.exists() and (not anchor or anchor in anchors(target))
        ):
            broken.append(link)
    assert not broken


def command_lines(text):
    """Return what follows `optctl` in the shell blocks and the inline code of a page."""
    blocks = [block["text"] for block in FENCE.finditer(text) if block["language"] != "python"]
    lines = "\n".join(blocks).replace("\\\n", " ").splitlines()
    spans = re.findall(r"`([^`]+)`", FENCE.sub("", text))
    found = (
        re.match(r"(?:\$ )?optctl +([-a-z].*)", line.strip(), re.DOTALL) for line in lines + spans
    )
    return [shlex.split(match[1], comments=True) for match in found if match]


def unknown_words(words):
    """Return the command and the flags of a command line that do not exist."""
    command = typer.main.get_command(app)
    if not words[0].startswith("-"):
        if words[0] not in command.commands:
            return words[:1]
        command = command.commands[words[0]]
    known = {"--help", *(flag for option in command.params for flag in option.opts)}
    flags = (re.match(r"\[?(--[\w-]+)", word) for word in words)
    return [flag[1] for flag in flags if flag and flag[1] not in known]


@over([page for page in PAGES if command_lines(read(page))])
def test_command_lines_use_only_flags_that_exist(page):
    lines = command_lines(read(page))
    assert not {" ".join(words): wrong for words in lines if (wrong := unknown_words(words))}


def test_a_wrong_command_line_is_noticed():
    text = "`optctl contrast x`\n```sh\noptctl compare x --json \\\n  [--limits T]  # --no\n```\n"
    assert [unknown_words(words) for words in command_lines(text)] == [["--limits"], ["contrast"]]
