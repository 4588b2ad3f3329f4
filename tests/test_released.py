"""Every released name, member, argument and flag is still there.

At a release, `python tests/test_released.py > tests/released.txt` records them.
"""

import inspect
from importlib import import_module
from pathlib import Path

import typer.main

from optctl.cli import app

PACKAGES = "feedback files governors linear mpc offline plants sets simulation studies".split()


def arguments(function):
    """Yield each argument's name, with its place if it has one. `**options` goes to the bases."""
    owners = function.__mro__ if inspect.isclass(function) else [function]
    for depth, owner in enumerate(owners):
        try:
            parameters = list(inspect.signature(owner).parameters.values())
        except (TypeError, ValueError):
            return
        for place, one in enumerate(parameters):
            is_placed = one.kind is one.POSITIONAL_OR_KEYWORD and not depth
            yield from [one.name, *[f"{one.name}@{place}"] * is_placed] * (one.name[0] != "_")
        if not any(one.kind is one.VAR_KEYWORD for one in parameters):
            return


def surface():
    """Return the words that belong to each public thing."""
    found = {}
    for package in map(import_module, ["optctl", *(f"optctl.{name}" for name in PACKAGES)]):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            found[path] = set(arguments(thing)) if callable(thing) else set()
            is_ours = inspect.isclass(thing) and package.__name__ != "optctl"
            for member, value in inspect.getmembers(thing) if is_ours else ():
                if member[0] != "_":
                    is_method = inspect.isfunction(value) or inspect.ismethod(value)
                    found[f"{path}.{member}"] = set(arguments(value)) if is_method else set()
    for name, command in typer.main.get_command(app).commands.items():
        found[f"command:{name}"] = {flag for option in command.params for flag in option.opts}
    return found


def test_nothing_that_was_released_is_gone():
    lines = Path(__file__).with_name("released.txt").read_text("utf-8").splitlines()
    released, now = {name: set(words) for name, *words in map(str.split, lines)}, surface()
    assert len(released) > 300
    assert not released.keys() - now.keys()
    assert not {name: gone for name, words in released.items() if (gone := words - now[name])}


if __name__ == "__main__":
    for path, words in surface().items():
        print(path, *sorted(words))
