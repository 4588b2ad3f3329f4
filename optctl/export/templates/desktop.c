#include <time.h>

static Memory memory;

void begin(const Real in[], const Real out[]);
void begin(const Real in[], const Real out[])
{
    for (int i = 0; i < INPUTS; i++) memory.in[i] = in[i];
    for (int j = 0; j < OUTPUTS; j++) memory.out[j] = out[j];
    restart(&memory);
}

/* Takes the same sample several times, since the least time leaves out the system's pauses. */
int step(const Real in[], Real out[], double *seconds);
int step(const Real in[], Real out[], double *seconds)
{
    static Memory before;
    int status = 0;
    for (int i = 0; i < INPUTS; i++) memory.in[i] = in[i];
    before = memory;
    for (int repeat = 0; repeat < 3; repeat++) {
        struct timespec start, end;
        double taken;
        memory = before;
        clock_gettime(CLOCK_MONOTONIC, &start);
        status = sample(&memory);
        clock_gettime(CLOCK_MONOTONIC, &end);
        taken = (double)(end.tv_sec - start.tv_sec) + 1e-9 * (double)(end.tv_nsec - start.tv_nsec);
        if (!repeat || taken < *seconds) *seconds = taken;
    }
    for (int j = 0; j < OUTPUTS; j++) out[j] = memory.out[j];
    return status;
}
