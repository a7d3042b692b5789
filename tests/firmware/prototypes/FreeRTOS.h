/* Prototypes only, so that rtos/freertos compiles. This is no kernel, and runs nothing. */
#pragma once
#include <stddef.h>
#include <stdint.h>

typedef long BaseType_t;
typedef unsigned long UBaseType_t;
typedef uint32_t StackType_t, TickType_t;
typedef struct queue *SemaphoreHandle_t;
typedef struct task *TaskHandle_t;
typedef struct { void *words[20]; } StaticSemaphore_t;
typedef struct { void *words[30]; } StaticTask_t;
enum { pdFALSE, pdTRUE, tskIDLE_PRIORITY = 0, configMAX_PRIORITIES = 8, portMAX_DELAY = 1 << 30 };

void portTASK_USES_FLOATING_POINT(void);
void portYIELD_FROM_ISR(BaseType_t woken);
BaseType_t xPortInstallInterruptHandler(uint8_t interrupt, void (*handler)(void *), void *argument);
void vPortEnableInterrupt(uint8_t interrupt);
SemaphoreHandle_t xSemaphoreCreateBinaryStatic(StaticSemaphore_t *memory);
BaseType_t xSemaphoreTake(SemaphoreHandle_t semaphore, TickType_t ticks);
BaseType_t xSemaphoreGive(SemaphoreHandle_t semaphore);
BaseType_t xSemaphoreGiveFromISR(SemaphoreHandle_t semaphore, BaseType_t *woken);
TaskHandle_t xTaskCreateStatic(void (*code)(void *), const char *name, uint32_t words,
                               void *argument, UBaseType_t priority, StackType_t *stack,
                               StaticTask_t *memory);
UBaseType_t uxTaskGetStackHighWaterMark(TaskHandle_t task);
