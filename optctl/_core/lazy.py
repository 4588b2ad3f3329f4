"""A package's names, loaded on first use from the list in its `__init__.pyi`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lazy_loader

NOT_PUBLIC = "# Not public"


def attach(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], Any], list[str]]:
    """Return the package's `__getattr__`, `__dir__` and `__all__`.

    The names below the stub's comment "Not public" load like the others, but are not listed.
    """
    load, _, _ = lazy_loader.attach_stub(package, file)
    public = Path(file).with_suffix(".pyi").read_text("utf-8").partition(NOT_PUBLIC)[0]
    names = sorted(re.findall(r" as (\w+)", public))
    return load, names.copy, names
