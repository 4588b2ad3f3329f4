"""A linear controller with its saturation and anti-windup, or an observer, as C."""

import numpy as np

from optctl.files import FixedLaw

from ._c_text import FINITE, Module, listing

_DECLARATIONS = """
/* The state x, the last inputs w = [r, y, d] and the last output u, as deviations from the
 * operating point. */
typedef struct {
    $real signals[$signals];
} ${prefix}_state;

/* Starts from rest under these values. A null pointer stands for the operating point. */
void ${prefix}_reset(${prefix}_state *state,
    const $real r[], const $real y[], const $real d[], const $real u[]);

/* Takes one sample and writes u. Read y before the new u acts. An array that has no entries may
 * be a null pointer. Returns 0; or 2 if an input is NaN or infinite, and u is then as before. */
int ${prefix}_step(${prefix}_state *state,
    const $real r[], const $real y[], const $real d[], $real u[]);

/* Writes the states that the next step starts from; of an observer, the present estimate. */
void ${prefix}_read(const ${prefix}_state *state, $real x[]);
"""

_SIZES = """
enum {
    NX = ${PREFIX}_STATES,
    NR = ${PREFIX}_REFERENCES,
    NY = ${PREFIX}_MEASUREMENTS,
    ND = ${PREFIX}_DISTURBANCES,
    NU = ${PREFIX}_OUTPUTS,
    NW = NR + NY + ND
};
"""

_FUNCTIONS = """
static void gather(const $real r[], const $real y[], const $real d[], $real w[])
{
    for (int i = 0; i < NR; i++) w[i] = r ? r[i] - w0[i] : 0;
    for (int i = NR; i < NR + NY; i++) w[i] = y ? y[i - NR] - w0[i] : 0;
    for (int i = NR + NY; i < NW; i++) w[i] = d ? d[i - NR - NY] - w0[i] : 0;
}

void ${prefix}_reset(${prefix}_state *state,
    const $real r[], const $real y[], const $real d[], const $real u[])
{
    gather(r, y, d, state->signals + NX);
    for (int i = 0; i < NU; i++) state->signals[NX + NW + i] = u ? u[i] - u0[i] : 0;
#if $moves
    rest(state->signals + NX, state->signals);
#endif
}

int ${prefix}_step(${prefix}_state *state,
    const $real r[], const $real y[], const $real d[], $real u[])
{
    $real *const x = state->signals;
    $real *const applied = x + NX + NW;
    $real w[NW];

    gather(r, y, d, w);
    const int valid = all_finite(w, NW);
    if (valid) {
        for (int i = 0; i < NW; i++) x[NX + i] = w[i];
#if $acts
        output(x, applied);
#endif
    }
    for (int i = 0; i < NU; i++) {
        u[i] = u0[i] + applied[i];
        if (valid && u[i] < lowest[i]) u[i] = lowest[i];
        if (valid && u[i] > highest[i]) u[i] = highest[i];
        applied[i] = u[i] - u0[i];
    }
#if $moves
    $real next[NX];
    $advance
#if $freezes
    for (int i = 0; valid && i < $freezes; i++) { /* an integral stops at saturation */
        const int j = driven[i];
        if (next[i] > x[i] ? u[j] >= highest[j] : u[j] <= lowest[j]) next[i] = x[i];
    }
#endif
    for (int i = 0; i < NX; i++) x[i] = next[i];
#endif
    return valid ? 0 : 2;
}

void ${prefix}_read(const ${prefix}_state *state, $real x[])
{
    for (int i = 0; i < NX; i++) x[i] = x0[i] + state->signals[i];
}
"""


def write_controller(module: Module, controller: FixedLaw) -> None:
    """Fill a module with a controller's matrices and functions."""
    law, ports = controller.as_system(), controller.ports
    n, known, m = len(law.A), len(law.inputs), len(law.outputs)
    what = "A linear controller" if m else "An observer, whose d is what acted over the last sample"
    module.summary += [f"{what}. Call it every {law.dt:g} s.", ""]
    arrays = ports.references, ports.measurements, ports.disturbances, ports.outputs, ports.states
    for array, names in zip("rydux", arrays, strict=True):
        module.summary += listing(array, names, law.units)
    module.counts(
        REFERENCES=len(ports.references), MEASUREMENTS=len(ports.measurements),
        DISTURBANCES=len(ports.disturbances), OUTPUTS=m, STATES=n,
    )  # fmt: skip
    module.declare(_DECLARATIONS, signals=n + known + m)
    module.define(_SIZES)
    module.vector("w0", law.u0, "The inputs at the operating point")
    module.vector("u0", law.y0, "The outputs there")
    module.vector("x0", law.x0, "The states there")
    module.vector("lowest", controller.lower, "The lowest value of each output")
    module.vector("highest", controller.upper, "The highest")
    read = np.hstack([law.C, law.D])
    if m:
        module.multiplications = module.product("output", read, "[C, D]")
    advance = "update(x, next);"
    if n:
        update = np.hstack([np.hstack([law.A, law.B]) - controller.E @ read, controller.E])
        work = module.product("update", update, "[A - E C, B - E D, E], for the anti-windup gain E")
        module.product("rest", controller.rest, "The map from [w, u] to the state at rest")
        if controller.coast is not None:
            what = "The update while an input is missing"
            work = max(work, module.product("coast", controller.coast, what))
            advance = "if (valid) update(x, next); else coast(x, next);"
        module.multiplications += work
    if controller.freezes:
        module.integers("driven", controller.freezes, "The output of each integral")
    module.define(FINITE)
    module.define(_FUNCTIONS, moves=n, acts=m, freezes=len(controller.freezes), advance=advance)
    module.state_bytes = module.size * (n + known + m)
    module.stack_bytes = module.size * (n + known)
