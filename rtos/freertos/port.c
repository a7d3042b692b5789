#include "freertos/port.h"

#include "board.h"
#include "os.h"
#include "task.h"

enum { STACK_WORDS = 2048 };

static SemaphoreHandle_t semaphores[SM_TASKS];
static TaskHandle_t tasks[SM_TASKS];

static void run(void *argument)
{
    enum sm_task task = (enum sm_task)(uintptr_t)argument;
    portTASK_USES_FLOATING_POINT(); /* or the kernel would not save the NEON registers */
    for (;;)
        if (xSemaphoreTake(semaphores[task], portMAX_DELAY) == pdTRUE)
            (task == SM_TASK_MATCHING ? sm_matching_step : sm_link_step)();
}

void sm_freertos_start(SemaphoreHandle_t sample_semaphore)
{
    static StaticSemaphore_t semaphore_memory[SM_TASKS];
    static StaticTask_t task_memory[SM_TASKS];
    static StackType_t stacks[SM_TASKS][STACK_WORDS];
    static const char *const names[SM_TASKS] = {"matching", "link"};

    for (uintptr_t task = 0; task < SM_TASKS; task++)
        semaphores[task] = xSemaphoreCreateBinaryStatic(&semaphore_memory[task]);
    if (sample_semaphore)
        semaphores[SM_TASK_MATCHING] = sample_semaphore;
    sm_pins_init();
    sm_timer_init();
    for (uintptr_t task = 0; task < SM_TASKS; task++)
        tasks[task] = xTaskCreateStatic(run, names[task], STACK_WORDS, (void *)task,
                                        task == SM_TASK_MATCHING ? configMAX_PRIORITIES - 1
                                                                 : tskIDLE_PRIORITY + 1,
                                        stacks[task], &task_memory[task]);
    sm_serial_init();
}

void sm_os_give(enum sm_task task)
{
    xSemaphoreGive(semaphores[task]);
}

void sm_os_give_from_interrupt(enum sm_task task)
{
    BaseType_t woken = pdFALSE;
    xSemaphoreGiveFromISR(semaphores[task], &woken);
    portYIELD_FROM_ISR(woken);
}

/* These two calls are of Xilinx's port. Its default priority lets a handler give a semaphore. */
void sm_os_connect(uint32_t interrupt, void (*handler)(void *unused))
{
    xPortInstallInterruptHandler((uint8_t)interrupt, handler, NULL);
    vPortEnableInterrupt((uint8_t)interrupt);
}

uint32_t sm_os_stack_bytes(void)
{
    UBaseType_t unused = uxTaskGetStackHighWaterMark(tasks[SM_TASK_MATCHING]);
    return (STACK_WORDS - unused) * sizeof(StackType_t);
}
