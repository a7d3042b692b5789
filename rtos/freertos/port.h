/* The firmware as two FreeRTOS tasks. Never yet linked with the kernel: see docs/firmware.md. */
#pragma once
#include "FreeRTOS.h"
#include "semphr.h"

/* Call it once, from a task. Pass the semaphore that another interrupt handler gives for each
 * sample, as the HPP's does with xHPP_Data_Sem; or NULL. No other task may take that semaphore. */
void sm_freertos_start(SemaphoreHandle_t sample_semaphore);
