"""Estimates of what printed functions take once they are compiled, which needs no compiler.

They lie above what gcc -O2 gives for a Cortex-M4, and leave out C's mathematical library.
"""

import re
from collections.abc import Iterable

from ._text import identifiers, without_comments

_BYTES_A_WORD = {4: 2, 8: 3}  # of machine code for each name, number or operator, by precision
_FRAME = {4: 48, 8: 96}  # the registers that a call saves, and its arguments


def code_bytes(functions: Iterable[str], number_size: int) -> int:
    """Return the size of the machine code of some functions."""
    words = re.findall(r"[\w.]+|[-+*/<>=!&|?]+", without_comments("\n".join(functions)))
    return _BYTES_A_WORD[number_size] * len(words)


def deepest_calls(
    functions: dict[str, str], number_size: int, outside: dict[str, int]
) -> dict[str, int]:
    """Return the stack that a call of each function takes. Callers follow what they call.

    `outside` has the same for the functions of other files.
    """
    depths = dict(outside)
    for name, text in functions.items():
        body = without_comments(text).partition("{")[2]
        declared = re.findall(r"\b(?:int|float|double) \w+(?:,\s+\w+)*", body)
        own = _FRAME[number_size] + number_size * sum(1 + one.count(",") for one in declared)
        depths[name] = own + max((depths.get(used, 0) for used in identifiers(body)), default=0)
    return depths
