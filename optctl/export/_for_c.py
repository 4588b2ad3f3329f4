"""From a controller as it was built to the one that is printed."""

import copy
from typing import Any

from optctl.laws import Block, Law, blocks_in, runs_its_law


def as_printed(thing: Any) -> Any:
    """Return a thing, or a copy that has the kernel solver alone and holds its present inputs."""
    if not runs_its_law(thing) or not (
        thing.preview or any(block.for_c for block in blocks_in(thing.law))
    ):
        return thing
    thing = copy.deepcopy(thing)
    _adapt(thing.law)
    return thing


def _adapt(block: Block) -> None:
    for name, kind in block._layout.kinds.items():
        value = getattr(block, name)
        if kind.word == "block" and value and value.for_c:
            setattr(block, name, value := value.for_c())
        if kind.word == "block" and value:
            _adapt(value)
        for part in value if kind.word == "blocks" else ():
            _adapt(part)
    if isinstance(block, Law) and block.works_without_preview:
        block.drop_preview()
