#define _GNU_SOURCE
#include "linux/realtime.h"

#include <errno.h>
#include <link.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    PAGE = 4096, /* or a fraction of one */
    STACK_USED = 128 * 1024,
    BEST_NICE = -20,
    CYCLES_PER_PERIOD = 10,
    MARGIN_PERCENT = 3 /* other real-time threads on the core draw on the same share */
};

/* Not MCL_FUTURE, under which the host's allocations would fail at the limit on locked memory. */
int sm_lock_memory(void)
{
    return mlockall(MCL_CURRENT | MCL_ONFAULT) ? errno : 0;
}

int sm_pin(int cpu)
{
    if (cpu < 0 || cpu >= CPU_SETSIZE)
        return EINVAL;
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(cpu, &set);
    return sched_setaffinity(0, sizeof set, &set) ? errno : 0;
}

/* The bare call, since pthread_setschedparam takes a lock. */
int sm_set_scheduler(int policy, int priority)
{
    struct sched_param parameters = {.sched_priority = priority};
    return syscall(SYS_sched_setscheduler, 0, policy, &parameters) ? errno : 0;
}

static int holds_this_code(const struct dl_phdr_info *object)
{
    uintptr_t here = (uintptr_t)sm_prefault - object->dlpi_addr;
    for (int i = 0; i < object->dlpi_phnum; i++)
        if (object->dlpi_phdr[i].p_type == PT_LOAD &&
            here - object->dlpi_phdr[i].p_vaddr < object->dlpi_phdr[i].p_memsz)
            return 1;
    return 0;
}

__attribute__((no_sanitize_address)) static int touch_code(struct dl_phdr_info *object, size_t size,
                                                           void *context)
{
    (void)size, (void)context;
    if (!holds_this_code(object) && !strstr(object->dlpi_name, "/libc.so"))
        return 0;
    for (int i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        if (segment->p_type != PT_LOAD || (segment->p_flags & (PF_R | PF_W)) != PF_R)
            continue;
        uintptr_t start = object->dlpi_addr + segment->p_vaddr;
        for (uintptr_t page = start / PAGE * PAGE; page < start + segment->p_filesz; page += PAGE)
            (void)*(const volatile char *)page;
    }
    return 0;
}

__attribute__((noinline)) void sm_prefault(void)
{
    volatile char stack[STACK_USED];
    for (size_t i = 0; i < sizeof stack; i += PAGE)
        stack[i] = 0;
    dl_iterate_phdr(touch_code, NULL);
}

static long read_setting(const char *path, long usual)
{
    long value = usual;
    FILE *file = fopen(path, "re");
    if (!file)
        return usual;
    if (fscanf(file, "%ld", &value) != 1)
        value = usual;
    fclose(file);
    return value;
}

void sm_throttle_init(struct sm_throttle *throttle, int policy, int priority)
{
    long period_us = read_setting("/proc/sys/kernel/sched_rt_period_us", 1000000);
    long runtime_us = read_setting("/proc/sys/kernel/sched_rt_runtime_us", 950000);
    *throttle = (struct sm_throttle){.policy = policy, .priority = priority};
    if (policy == SCHED_OTHER || runtime_us < 0 || runtime_us >= period_us)
        return;
    uint64_t cycle_ns = (uint64_t)period_us * 1000 / CYCLES_PER_PERIOD;
    uint64_t share_ns = (uint64_t)runtime_us * 1000 / CYCLES_PER_PERIOD;
    throttle->up_ns = share_ns * (100 - MARGIN_PERCENT) / 100;
    throttle->down_ns = cycle_ns - throttle->up_ns;
    /* On Linux this is the calling thread's alone, and counts only while it has stepped down. */
    for (int nice = BEST_NICE; nice < 0 && setpriority(PRIO_PROCESS, 0, nice);)
        nice++;
}

void sm_throttle_avoid(struct sm_throttle *throttle, uint64_t now_ns, int spinning)
{
    if (!throttle->down_ns || (spinning ? now_ns < throttle->switch_ns : !throttle->down))
        return;
    throttle->down = !throttle->down;
    throttle->switch_ns = now_ns + (throttle->down ? throttle->down_ns : throttle->up_ns);
    if (throttle->down)
        sm_set_scheduler(SCHED_OTHER, 0);
    else
        sm_set_scheduler(throttle->policy, throttle->priority);
}
