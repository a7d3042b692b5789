/* All that the firmware needs of a board. Each part gives a task's semaphore when it has news. */
#pragma once
#include "core/link.h"

void sm_timer_init(void);
uint64_t sm_timer_now_ns(void);
/* Wake the matching task then, or at once if that is past. */
void sm_timer_set_alarm(uint64_t due_ns);

void sm_serial_init(void);
/* The next byte, or -1. */
int sm_serial_read(void);
void sm_serial_write(uint8_t byte);

/* Leaves every line low. Both return 0 or an error number. */
int sm_pins_init(void);
int sm_pins_write(uint32_t levels);

/* Forget what is waiting, and take samples from now on. */
void sm_source_start(uint16_t udp_port);
/* Run the oldest waiting sample through the engine. Returns whether there was one. */
int sm_source_next(struct sm_engine *engine, uint64_t now_ns);
uint32_t sm_source_overruns(void);
