/* What differs between Zynq-7000 boards. Override any of it with -D. Registers are as in UG585. */
#pragma once
#include <stdint.h>

#ifndef SM_TIMER_HZ
#define SM_TIMER_HZ 333333333 /* half of the processor's clock */
#endif
#ifndef SM_UART
#define SM_UART 1
#endif
#ifndef SM_UART_CLOCK_HZ
#define SM_UART_CLOCK_HZ 100000000
#endif
#ifndef SM_BAUD
#define SM_BAUD 921600
#endif

#define REGISTER(address) (*(volatile uint32_t *)(address))

static inline void sm_finish_writes(void)
{
    __asm__ volatile("dsb" ::: "memory");
}
