/* A whole program for QEMU's board mps2-an386. It reads the values at rest and then rows of inputs
 * from steps.bin. To results.bin it writes the outputs, the status and the timer's ticks of each
 * step, and at the end the bytes of flash, of static RAM and of stack. */
#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 24, READING = 1, WRITING = 5 };
enum { SUCCESS = 0x20026, FAILURE = 0x20023, UNTOUCHED = 0x5A5AA5A5, WATCHED_WORDS = 65536 };

extern uint32_t data_source[], data_start[], data_end[], ram_end[], stack_top[];

/* Asks the emulator for a service, by semihosting. */
static int host(int service, const void *argument)
{
    register int r0 __asm__("r0") = service;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static int file(int service, uintptr_t first, uintptr_t second, uintptr_t third)
{
    const uintptr_t arguments[] = {first, second, third};
    return host(service, arguments);
}

static __attribute__((noinline)) void run(void)
{
    static Memory memory;
    const int steps = file(OPEN, (uintptr_t)"steps.bin", READING, 9);
    const int results = file(OPEN, (uintptr_t)"results.bin", WRITING, 11);
    volatile uint32_t *deepest = stack_top - WATCHED_WORDS;
    uint32_t figures[3];
    file(READ, steps, (uintptr_t)memory.in, INPUTS * sizeof(Real));
    file(READ, steps, (uintptr_t)memory.out, OUTPUTS * sizeof(Real));
    restart(&memory);
    TIMER_RELOAD = UINT32_MAX;
    TIMER_CONTROL = 1;
    while (!file(READ, steps, (uintptr_t)memory.in, INPUTS * sizeof(Real))) {
        const uint32_t before = TIMER_VALUE;
        figures[0] = sample(&memory);
        figures[1] = before - TIMER_VALUE;
        file(WRITE, results, (uintptr_t)memory.out, OUTPUTS * sizeof(Real));
        file(WRITE, results, (uintptr_t)figures, 2 * sizeof figures[0]);
    }
    while (*deepest == UNTOUCHED) deepest++;
    figures[0] = (uintptr_t)data_source + ((uintptr_t)data_end - (uintptr_t)data_start);
    figures[1] = (uintptr_t)ram_end - (uintptr_t)data_start;
    figures[2] = (uintptr_t)stack_top - (uintptr_t)deepest;
    file(WRITE, results, (uintptr_t)figures, sizeof figures);
}

static void power_on(void)
{
    volatile uint32_t *word = data_start;
    COPROCESSOR_ACCESS |= 0xF << 20; /* switches the floating-point unit on */
    __asm__ volatile("dsb\n isb");
    for (const uint32_t *source = data_source; word < data_end;) *word++ = *source++;
    while (word < ram_end) *word++ = 0;
    for (word = stack_top - WATCHED_WORDS; word < stack_top - 16;) *word++ = UNTOUCHED;
    run();
    host(EXIT, (void *)SUCCESS);
}

static void fault(void) { host(EXIT, (void *)FAILURE); }

__attribute__((section(".vectors"), used)) static void *const vectors[] = {
    stack_top, power_on, fault, fault,
};
