/* In DDR, above the first megabyte, which stays unmapped so that a null pointer faults. */
ENTRY(sm_vectors)

SECTIONS {
    .text 0x00100000 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
    .ARM.exidx : { *(.ARM.exidx*) }
    .data ALIGN(4K) : { *(.data*) }
    .bss (NOLOAD) : ALIGN(64) {
        sm_zeroed = .;
        *(.bss*) *(COMMON)
        sm_zeroed_end = ALIGN(8);
    }
    .stacks (NOLOAD) : ALIGN(8) {
        sm_interrupt_stack = .;
        . += 8K;
        sm_interrupt_stack_end = .;
        . += 16K;
        sm_link_stack_end = .;
    }
    .uncached ALIGN(1M) (NOLOAD) : { sm_uncached = .; *(.uncached) }
    ASSERT(SIZEOF(.uncached) <= 1M, "only one section is mapped uncached")
}
