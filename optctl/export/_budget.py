"""Making a controller's admissible set fit a budget of flash memory."""

from typing import Any

from optctl._core.arrays import as_positive
from optctl._core.errors import InputError
from optctl.simulation import Series

from ._c_export import Printed, kilobytes, printed_c


def within_flash(controller: Any, budget: float, prefix: str | None, precision: str) -> Printed:
    """Return the C of the controller, or of a twin on fewer rows, in at most `budget` kB."""
    most = int(1000 * as_positive(budget, "the budget of flash"))
    printed = printed_c(controller, prefix, precision)
    while (excess := printed.module.flash_bytes - most) > 0:
        parts = list(getattr(printed.thing, "stages", [printed.thing]))
        modules = printed.module.parts or [printed.module]
        need = f"this takes {kilobytes(most + excess)} of flash, and {budget:g} kB are allowed"
        in_float = ", or export in float" * (precision == "double")
        at = next((i for i, part in enumerate(parts) if _can_shrink(part)), None)
        if at is None:
            raise InputError(
                f"{need}. Only the set of an explicit governor can be made to fit; choose one, or "
                f"shorten any horizon{in_float}"
            )
        governor, constants = parts[at], modules[at].constant_bytes
        rows = len(governor.admissible.h) * (constants - excess) // constants
        try:
            fewer = governor.admissible.with_few_rows(max(rows, 1))
        except InputError as error:
            cause = str(error).removesuffix("; raise max_rows").partition(", or give")[0]
            raise InputError(
                f"{need}, which leaves room for {max(rows, 0)} rows of the set, but {cause}. "
                f"Raise the budget{in_float}"
            ) from None
        parts[at] = type(governor)(fewer, **governor.settings)
        is_series = isinstance(controller, Series)
        smaller = Series(*parts, internal=controller.internal) if is_series else parts[0]
        printed = printed_c(smaller, prefix, precision)
    return printed


def _can_shrink(part: Any) -> bool:
    return hasattr(part, "admissible") and part.takes_few_rows and len(part.admissible.h) > 1
