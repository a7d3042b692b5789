/* The lines are GPIO bank 2: the first 32 EMIO signals, which the fabric takes to its pins. */
#include "board.h"
#include "zynq/zynq.h"

enum { DATA = 0x048, DIRECTION = 0x284, OUTPUT_ENABLE = 0x288 };
#define GPIO(offset) REGISTER(0xe000a000u + (offset))

int sm_pins_init(void)
{
    GPIO(DATA) = 0;
    GPIO(DIRECTION) = GPIO(OUTPUT_ENABLE) = UINT32_MAX;
    return 0;
}

int sm_pins_write(uint32_t levels)
{
    GPIO(DATA) = levels;
    sm_finish_writes();
    return 0;
}
