"""From a controller as it was built to the one that is printed."""

import copy
from typing import Any

from optctl.laws import Block, Law, blocks_in, runs_its_law


def as_printed(thing: Any, precision: str = "double") -> Any:
    """Return a thing, or a copy that has the kernel solver alone and holds its present inputs."""
    if not runs_its_law(thing) or not (
        thing.preview or any(_stand_in(block, precision) for block in blocks_in(thing.law))
    ):
        return thing
    thing = copy.deepcopy(thing)
    _adapt(thing.law, precision)
    return thing


def _stand_in(block: Block, precision: str) -> Any:
    return (precision == "float" and block.for_float) or block.for_c


def _adapt(block: Block, precision: str) -> None:
    for name, kind in block._layout.kinds.items():
        value = getattr(block, name)
        if kind.word == "block" and value and (make := _stand_in(value, precision)):
            setattr(block, name, value := make())
        if kind.word == "block" and value:
            _adapt(value, precision)
        for part in value if kind.word == "blocks" else ():
            _adapt(part, precision)
    if isinstance(block, Law) and block.works_without_preview:
        block.drop_preview()
