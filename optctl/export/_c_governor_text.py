"""The C text of the explicit governors. In double, it follows `optctl.governors._kernels`.

In float, `tolerance` bounds the rounding error of any row's slack, from the sizes of this sample's
values. Every slack is lowered by three times that. A move aims for zero and may pass it by two, so
rounding neither breaks a row nor stops a move along one.
"""

STEP_DECLARATION = """
/* v holds the previous output on entry, and the new one on return. Returns 0; or 1 if the state
 * is outside the set, and no row was made worse; or 2 if a value is NaN or infinite, or so large
 * that it overflows, and v is unchanged. */
#if $stateless
int ${prefix}_step(const $real x[], const $real r[], $real v[]);
#endif
#if $remembers
int ${prefix}_advance(${prefix}_state *state, const $real x[], const $real r[], $real v[]);
#endif
"""

STATE_DECLARATION = """
typedef struct {
    $real memory[$memory];
#if $filters
    $real last_reading[$n];
#endif
    int started, unbroken;
} ${prefix}_state;

/* Forgets the past. Call it before the first sample, which is taken to be at rest. */
void ${prefix}_reset(${prefix}_state *state);
"""

MOVE = """
static $real larger($real a, $real b) { return a > b ? a : b; }
#if $needs_smaller
static $real smaller($real a, $real b) { return a < b ? a : b; }
#endif
#if $needs_magnitude
static $real magnitude($real a) { return larger(a, -a); }
#endif

/* What the move from v to goal adds to row i. */
static $real load(int i, const $real v[], const $real goal[])
{
    $real sum = 0;
    for (int j = 0; j < NV; j++) sum += Hv[i][j] * (goal[j] - v[j]);
    return sum;
}
#if $single

/* The most that rounding can add to that. */
static float doubt(int i, const float v[], const float goal[])
{
    float sum = 0;
    for (int j = 0; j < NV; j++) sum += magnitude(Hv[i][j] * (goal[j] - v[j]));
    return $gamma * sum;
}
#endif

/* Moves v toward goal until a row would break or get worse, and returns the share of the way. */
static $real move($real v[], const $real goal[], $real slack[], $real tolerance)
{
    $real kappa = 1;
    int moves = 0;

    for (int j = 0; j < NV; j++) moves |= goal[j] < v[j] || goal[j] > v[j];
    if (!moves) return 1;
    for (int i = 0; i < ROWS; i++) {
        const $real added = load(i, v, goal), room = larger(slack[i], 0);
#if $double
        if (kappa * added > room + tolerance) kappa = room / added;
#endif
#if $single
        const float unsure = doubt(i, v, goal), most = larger(slack[i] + 2 * tolerance, 0);
        if (kappa * (added + unsure) > most) {
            kappa = (added > unsure ? room : most) / (added + unsure);
        }
#endif
    }
#if $double
    for (int i = 0; i < ROWS; i++) slack[i] -= kappa * load(i, v, goal);
#endif
#if $single
    for (int i = 0; i < ROWS; i++) slack[i] -= kappa * (load(i, v, goal) + doubt(i, v, goal));
#endif
    for (int j = 0; j < NV; j++) v[j] = kappa >= 1 ? goal[j] : v[j] + kappa * (goal[j] - v[j]);
    return kappa;
}
"""

CROSS_SECTION = """
/* The least admissible change of reference j within +-width; else the one of least violation. */
static $real cross_section(int j, const $real slack[], $real width, $real broken)
{
    $real lowest = -width, highest = width;
    for (int i = 0; i < ROWS; i++) {
        const $real room = slack[i] < broken ? slack[i] : larger(slack[i], 0);
        if (Hv[i][j] > faint[j]) highest = smaller(highest, room / Hv[i][j]);
        if (Hv[i][j] < -faint[j]) lowest = larger(lowest, room / Hv[i][j]);
    }
    if (lowest <= highest) return smaller(larger(0, lowest), highest);

    $real left = larger(highest, -width), right = smaller(lowest, width);
    for (int k = 0; k < $bisections && left < right; k++) {
        const $real middle = (left + right) / 2;
        $real worst = -$largest, slope = 0;
        for (int i = 0; i < ROWS; i++) {
            const $real violation = Hv[i][j] * middle - slack[i];
            if (magnitude(Hv[i][j]) > faint[j] && violation > worst) {
                worst = violation;
                slope = Hv[i][j];
            }
        }
        if (slope > 0) right = middle; else left = middle;
    }
    return (left + right) / 2;
}
"""

CASCADE = """
/* Each stage sees earlier references as governed and later ones as wanted. Then v moves toward
 * their result; if that is blocked, each stage alone, the most important first; last, toward r. */
static void cascade($real v[], const $real r[], $real slack[], $real tolerance)
{
    $real trial[ROWS], result[NV], goal[NV];

    for (int i = 0; i < ROWS; i++) trial[i] = slack[i] - load(i, v, r);
    for (int j = 0; j < NV; j++) result[j] = r[j];
    for (int s = 0; s < STAGES; s++) {
#if $clips
        if (band[s] >= 0) {
            int j = 0;
            while (j < NV - 1 && stage[j] != s) j++;
            const $real width = band[s] < $largest ? band[s] * magnitude(r[j]) : $largest;
            const $real change = cross_section(j, trial, width, $broken);
            result[j] += change;
            for (int i = 0; i < ROWS; i++) trial[i] -= Hv[i][j] * change;
            continue;
        }
#endif
        for (int j = 0; j < NV; j++) {
            goal[j] = result[j];
            if (stage[j] == s) result[j] = v[j];
        }
        for (int i = 0; i < ROWS; i++) trial[i] += load(i, result, goal);
        move(result, goal, trial, tolerance);
    }
    if (move(v, result, slack, tolerance) < 1) {
        for (int s = STAGES - 1; s >= 0; s--) {
            for (int j = 0; j < NV; j++) goal[j] = stage[j] == s ? $wanted : v[j];
            move(v, goal, slack, tolerance);
        }
    }
    move(v, r, slack, tolerance);
}
"""

RECOVER = """
/* Moves v a share of the way into the rows of the steady state, and makes no row worse.
 * The goal comes from projecting on the most broken row again and again. */
static void recover($real v[], $real slack[], $real tolerance, $real broken)
{
    $real trial[STEADY], goal[NV];

    for (int i = 0; i < STEADY; i++) trial[i] = slack[i];
    for (int j = 0; j < NV; j++) goal[j] = v[j];
    for (int k = 0; k < $projections; k++) {
        int worst = 0;
        $real length = 0;
        for (int i = 0; i < STEADY; i++) if (trial[i] < trial[worst]) worst = i;
        if (trial[worst] >= broken) break;
        for (int j = 0; j < NV; j++) length += Hv[worst][j] * Hv[worst][j] * scale[j];
        const $real stride = (trial[worst] - $recovered) / length;
        for (int j = 0; j < NV; j++) {
            const $real change = stride * Hv[worst][j] * scale[j];
            goal[j] += change;
            for (int i = 0; i < STEADY; i++) trial[i] -= Hv[i][j] * change;
        }
    }
    for (int j = 0; j < NV; j++) goal[j] = v[j] + $recovery * (goal[j] - v[j]);
    move(v, goal, slack, tolerance);
}
"""

GOVERN = """
static int govern(const $real z[], const $real r[], $real v[])
{
    $real slack[ROWS], next[NV];
    int outside = 0;
#if $double
    const double tolerance = $rounding, broken = $broken;
#endif
#if $single
    float tolerance = $least_error;

    for (int k = 0; k < NZ; k++) tolerance += error_weight[k] * magnitude(z[k]);
    const float broken = $broken;
#endif

    for (int i = 0; i < ROWS; i++) {
        $real left = h[i];
        for (int k = 0; k < NZ; k++) left -= H[i][k] * z[k];
#if $double
        slack[i] = left;
#endif
#if $single
        slack[i] = left - 3 * tolerance;
#endif
    }
    for (int j = 0; j < NV; j++) next[j] = v[j];
    $law
    for (int i = 0; i < ROWS; i++) outside |= slack[i] < broken;
#if $recovers
    if (outside) recover(next, slack, tolerance, broken);
#endif
    if (!all_finite(slack, ROWS) || !all_finite(next, NV)) return 2;
#if $inner
    if (outside) return 1; /* these rows are not invariant, but holding v is safe */
#endif
    for (int j = 0; j < NV; j++) v[j] = next[j];
    return outside;
}
"""

STEP = """
int ${prefix}_step(const $real x[], const $real r[], $real v[])
{
    $real z[NZ];

    if (!all_finite(x, ${PREFIX}_SIGNALS) || !all_finite(r, NV)) return 2;
    for (int k = 0; k < NZ; k++) z[k] = k < NZ - NV ? x[k] : v[k - (NZ - NV)];
    return govern(z, r, v);
}
"""

ADVANCE = """
#if $filters
static $real believed($real surprise, int i)
{
    return $gain * smaller(larger(surprise, -spike[i]), spike[i]);
}

#endif
void ${prefix}_reset(${prefix}_state *state)
{
    for (int k = 0; k < MOVE + NV; k++) state->memory[k] = 0;
#if $filters
    for (int i = 0; i < NX; i++) state->last_reading[i] = 0;
#endif
    state->started = state->unbroken = 0;
}

int ${prefix}_advance(${prefix}_state *state, const $real x[], const $real r[], $real v[])
{
    $real *const memory = state->memory;
    $real expected[MOVE], z[NZ];

    for (int j = 0; j < NV; j++) {
        memory[MOVE + j] = v[j] - memory[V + j];
        memory[V + j] = v[j];
    }
    if (!all_finite(x, ${PREFIX}_SIGNALS) || !all_finite(r, NV)) {
        /* The model carries the memory through the gap, so that no change is counted twice. */
        predict(memory, expected);
        for (int k = 0; state->started && k < MOVE; k++) memory[k] = expected[k];
        for (int j = 0; j < NV; j++) memory[V + j] = v[j];
        state->unbroken = 0;
        return 2;
    }
    if (!state->started) {
        for (int i = 0; i < DX; i++) memory[i] = x[i];
        for (int i = 0; i < ND; i++) memory[D + i] = x[DX + i];
    } else {
#if $filters
        predict(memory, expected);
        for (int i = 0; i < NX; i++) {
            const $real change = expected[DX + i], read = x[i] - state->last_reading[i];
            memory[DX + i] = state->unbroken ? change + believed(read - change, i) : change;
        }
        for (int i = 0; i < DX; i++) memory[i] = expected[i] + believed(x[i] - expected[i], i);
#endif
#if $unfiltered
        if (state->unbroken) {
            for (int i = 0; i < NX; i++) memory[DX + i] = x[i] - memory[i];
        } else {
            predict(memory, expected);
            for (int i = 0; i < NX; i++) memory[DX + i] = expected[DX + i];
        }
        for (int i = 0; i < DX; i++) memory[i] = x[i];
#endif
        for (int i = 0; i < ND; i++) {
            memory[D + ND + i] = x[DX + i] - memory[D + i];
            memory[D + i] = x[DX + i];
        }
    }
#if $filters
    for (int i = 0; i < NX; i++) state->last_reading[i] = x[i];
#endif
    state->started = state->unbroken = 1;
    for (int k = 0; k < NZ; k++) z[k] = memory[used[k]];
    return govern(z, r, v);
}
"""
