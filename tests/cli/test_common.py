"""What holds for every command: repeated options, and output that cannot be written."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from optctl.cli import app

SINGLE = [
    (name, option.opts[0])
    for name, command in typer.main.get_command(app).commands.items()
    for option in command.params
    if option.param_type_name == "option" and not (option.multiple or option.is_flag)
]


def test_no_option_is_dropped_for_a_second_value(optctl):
    assert ("compare", "--profile") in SINGLE
    for name, flag in SINGLE:
        printed = optctl(name, "target", flag, "1", f"{flag}=2", code=2)
        assert f"{flag} is given 2 times" in printed.err


def test_a_switch_may_be_repeated_and_help_is_always_given(optctl):
    assert "studies" in optctl("study", "--json", "--json").out
    assert "Usage" in optctl("study", "--out", "a", "--out", "b", "--help").out


def run_into(stream, *arguments):
    command = [sys.executable, "-m", "optctl", *arguments]
    buffered = {**os.environ, "PYTHONUNBUFFERED": ""}
    return subprocess.run(command, stdout=stream, stderr=subprocess.PIPE, text=True, env=buffered)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
@pytest.mark.parametrize("words", ["study --json", "--help", "study"])
def test_a_full_disk_behind_the_output_is_one_line(words):
    with Path("/dev/full").open("w") as full:
        run = run_into(full, *words.split())
    assert run.returncode == 1
    (line,) = run.stderr.splitlines()
    assert line.startswith("error: cannot write the output: No space left")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows reports a closed pipe otherwise")
def test_a_reader_that_has_left_is_no_cause_for_a_message():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        run = run_into(pipe, "study", "--json")
    assert (run.returncode, run.stderr) == (1, "")


@pytest.mark.parametrize(
    "words", ["compare", "design", "verify --runs 1 --jobs 1", "sweep --runs 1 --jobs 1"]
)
def test_every_command_spells_a_kind_the_same_ways(optctl, words):
    optctl("init")
    printed = optctl(*words.split(), "design.toml", "--governor", "Cross_Section").out
    assert "cross-section" in printed or "CrossSectionGovernor" in printed
    refused = optctl(*words.split(), "design.toml", "--governor", "scaler", code=2).err
    assert "unknown kind 'scaler'" in refused
