static double distance(double a, double b) { return a < b ? b - a : a - b; }

/* Returns 0 if every recorded step gives its outputs and its status; else the number of the first
 * that does not, counted from 1. It needs no library, so it also runs on a bare processor. */
int SELFTEST(void);
int SELFTEST(void)
{
    static Memory memory;
    volatile Real zero = 0;
    for (int k = 0; k < STEPS; k++) {
        int status;
        if (k % EPISODE == 0) {
            for (int i = 0; i < INPUTS; i++) memory.in[i] = at_rest[i];
            for (int j = 0; j < OUTPUTS; j++) memory.out[j] = at_rest[INPUTS + j];
            restart(&memory);
        }
        for (int i = 0; i < INPUTS; i++) memory.in[i] = inputs[k][i];
        if (missing[k] >= 0) memory.in[missing[k]] = zero / zero;
        status = sample(&memory);
        if (!((statuses[k] >> status) & 1)) return k + 1;
        for (int j = 0; j < OUTPUTS; j++) {
            const double error = distance((double)memory.out[j], (double)outputs[k][j]);
            if (!(error <= (double)tolerances[k][j])) return k + 1;
        }
    }
    return 0;
}

#ifndef SELFTEST_WITHOUT_MAIN
#include <stdio.h>

int main(void)
{
    const int failed = SELFTEST();
    if (failed) printf("FAILED at step %d of %d. Is -ffast-math or its like on?\n", failed, STEPS);
    else printf("passed all %d steps\n", STEPS);
    return failed != 0;
}
#endif
