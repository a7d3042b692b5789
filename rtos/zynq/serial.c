/* The UART: 8 bits, no parity. Its interrupt fills a ring, since a frame outruns its FIFO. */
#include "board.h"
#include "os.h"
#include "zynq/zynq.h"

enum { CONTROL = 0x00, MODE = 0x04, ENABLE = 0x08, DISABLE = 0x0c, CAUSE = 0x14, DIVISOR = 0x18 };
enum { TIMEOUT = 0x1c, TRIGGER = 0x20, STATUS = 0x2c, DATA = 0x30, OVERSAMPLING = 0x34 };
enum { RESET = 0x03, RECEIVE_AND_SEND = 0x14, NO_PARITY = 0x20, NONE_WAITS = 0x02, NO_ROOM = 0x10 };
enum { ON_TRIGGER = 0x001, ON_TIMEOUT = 0x100, CLOCKS_A_BIT = 6, RING_BYTES = 8192 };
#define UART(offset) REGISTER(0xe0000000u + 0x1000 * SM_UART + (offset))

static volatile uint8_t ring[RING_BYTES];
static volatile uint32_t put, taken;

static void on_bytes(void *unused)
{
    (void)unused;
    UART(CAUSE) = UART(CAUSE);
    while (!(UART(STATUS) & NONE_WAITS)) {
        uint8_t byte = (uint8_t)UART(DATA);
        if (put - taken < RING_BYTES) /* or the frame fails its check, and is sent again */
            ring[put % RING_BYTES] = byte, put++;
    }
    sm_os_give_from_interrupt(SM_TASK_LINK);
}

void sm_serial_init(void)
{
    UART(DISABLE) = UINT32_MAX;
    UART(MODE) = NO_PARITY;
    UART(OVERSAMPLING) = CLOCKS_A_BIT - 1;
    UART(DIVISOR) = (SM_UART_CLOCK_HZ + CLOCKS_A_BIT * SM_BAUD / 2) / (CLOCKS_A_BIT * SM_BAUD);
    UART(TRIGGER) = 8;
    UART(TIMEOUT) = 8;
    UART(CONTROL) = RESET | RECEIVE_AND_SEND;
    sm_os_connect(SM_UART ? 82 : 59, on_bytes);
    UART(ENABLE) = ON_TRIGGER | ON_TIMEOUT;
}

int sm_serial_read(void)
{
    if (taken == put)
        return -1;
    uint8_t byte = ring[taken % RING_BYTES];
    taken++;
    return byte;
}

void sm_serial_write(uint8_t byte)
{
    while (UART(STATUS) & NO_ROOM)
        continue;
    UART(DATA) = byte;
}
