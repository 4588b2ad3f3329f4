"""A set-point table as C."""

import numpy as np

from optctl._core.errors import InputError
from optctl._core.names import join_label
from optctl.offline import SetpointTable

from ._c_text import FINITE, Module, comment_text, listing

_DECLARATION = """
/* Interpolates linearly, and holds the end values beyond the table. Returns 0; or 2, with
 * `values` unchanged, if `at` is NaN or infinite. */
int ${prefix}_lookup($real at, $real values[]);
"""

_LOOKUP = """
int ${prefix}_lookup($real at, $real values[])
{
    int low = 0, high = ${PREFIX}_POINTS - 1;
    $real share = 0;

    if (!all_finite(&at, 1)) return 2;
    if (at >= breakpoint[high]) {
        low = high;
    } else if (at > breakpoint[0]) {
        for (int halving = 0; halving < $halvings; halving++) {
            const int middle = low + (high - low) / 2;
            if (at < breakpoint[middle]) high = middle; else low = middle;
        }
        share = (at - breakpoint[low]) / (breakpoint[high] - breakpoint[low]);
    }
    for (int j = 0; j < ${PREFIX}_VALUES; j++) {
        values[j] = table[low][j] + share * (table[high][j] - table[low][j]);
    }
    return 0;
}
"""


def write_table(module: Module, table: SetpointTable) -> None:
    """Fill a module with a table and its look-up."""
    schedule = comment_text(join_label(table.schedule, table.units.get(table.schedule)))
    points = [module.literal(point) for point in table.breakpoints]
    if len(set(points)) < len(points):
        raise InputError("two breakpoints are the same as floats; export the table in double")
    module.summary += ["A set-point table.", "", f"  at  {schedule}"]
    module.summary += listing("values", table.names, table.units)
    module.counts(POINTS=len(table), VALUES=len(table.names))
    module.declare(_DECLARATION)
    module.vector("breakpoint", table.breakpoints, "The scheduling signal, rising")
    values = np.column_stack([table[name] for name in table.names])
    module.matrix("table", values, "The set-points at each breakpoint")
    module.define(FINITE)
    module.define(_LOOKUP, halvings=(len(table) - 1).bit_length())
    module.multiplications, module.divisions = len(table.names), 1
