/* All that the firmware needs of an operating system, on one core. */
#pragma once
#include <stdint.h>

/* Each has a binary semaphore, and steps whenever that is given. Matching preempts the link. */
enum sm_task { SM_TASK_MATCHING, SM_TASK_LINK, SM_TASKS };

void sm_matching_step(void);
void sm_link_step(void);

void sm_os_give(enum sm_task task);
void sm_os_give_from_interrupt(enum sm_task task);
void sm_os_connect(uint32_t interrupt, void (*handler)(void *unused));
uint32_t sm_os_stack_bytes(void);
