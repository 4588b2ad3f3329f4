/* The memory of QEMU's board mps2-an386. The top 256 kB of its RAM are the stack. */
MEMORY {
    flash (rx) : ORIGIN = 0, LENGTH = 4M
    ram (rw) : ORIGIN = 0x20000000, LENGTH = 4M - 256K
}
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text* .rodata* .ARM.ex*) . = ALIGN(8); } > flash
    .data : { data_start = .; *(.data*) . = ALIGN(8); data_end = .; } > ram AT > flash
    .bss : { *(.bss* COMMON) . = ALIGN(8); ram_end = .; } > ram
    data_source = LOADADDR(.data);
    stack_top = 0x20400000;
}
