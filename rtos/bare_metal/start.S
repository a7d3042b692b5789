/* Vectors, stacks and the vector unit, for one Cortex-A9 core after the boot loader. */
    .syntax unified
    .arm
    .equ INTERRUPT_MODE, 0x12
    .equ SYSTEM_MODE, 0x1f

    .section .vectors, "ax"
    .global sm_vectors
sm_vectors:
    b reset
    b exception
    b exception
    b exception
    b exception
    b exception
    b interrupt
    b exception

reset:
    cpsid if, #INTERRUPT_MODE
    ldr sp, =sm_interrupt_stack_end
    cps #SYSTEM_MODE
    ldr sp, =sm_link_stack_end
    ldr r0, =sm_vectors
    mcr p15, 0, r0, c12, c0, 0

    mov r0, #0xf00000               @ allow NEON, and turn it on
    mcr p15, 0, r0, c1, c0, 2
    isb
    mov r0, #0x40000000
    vmsr fpexc, r0

    mrc p15, 0, r0, c1, c0, 1       @ the A9 caches data only once it has joined the coherent cores
    orr r0, r0, #0x40
    mcr p15, 0, r0, c1, c0, 1
    mov r0, #0                      @ invalidate the code cache, then 4 ways of 256 data lines
    mcr p15, 0, r0, c7, c5, 0
1:  mcr p15, 0, r0, c7, c6, 2
    adds r0, r0, #0x40000000
    addcs r0, r0, #32
    cmp r0, #256 * 32
    bne 1b

    ldr r0, =sm_zeroed
    ldr r1, =sm_zeroed_end
    mov r2, #0
2:  str r2, [r0], #4
    cmp r0, r1
    blo 2b
    b sm_main

interrupt:
    sub lr, lr, #4
    push {r0-r3, r12, lr}
    vpush {d0-d7}
    vpush {d16-d31}
    bl sm_on_interrupt
    vpop {d16-d31}
    vpop {d0-d7}
    clrex
    ldm sp!, {r0-r3, r12, pc}^

exception:
    cpsid if, #INTERRUPT_MODE
    ldr sp, =sm_interrupt_stack_end
    b sm_on_exception
