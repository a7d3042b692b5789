/* Preloaded in place of a kernel that grants every scheduler, and whose real-time threads may run
 * for $MOCK_RUNTIME_US of each second. Nothing is really granted. Each policy that a thread asks
 * for is added to $MOCK_LOG. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <sched.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

static _Thread_local int policy = SCHED_OTHER;
static _Thread_local struct sched_param parameters;

FILE *fopen(const char *path, const char *mode)
{
    char *setting = NULL;
    if (!strcmp(path, "/proc/sys/kernel/sched_rt_period_us"))
        setting = "1000000";
    if (!strcmp(path, "/proc/sys/kernel/sched_rt_runtime_us"))
        setting = getenv("MOCK_RUNTIME_US");
    FILE *(*real)(const char *, const char *) = dlsym(RTLD_NEXT, "fopen");
    return setting ? fmemopen(setting, strlen(setting), "r") : real(path, mode);
}

long syscall(long number, ...)
{
    long words[6];
    va_list arguments;
    va_start(arguments, number);
    for (int i = 0; i < 6; i++)
        words[i] = va_arg(arguments, long);
    va_end(arguments);
    if (number != SYS_sched_setscheduler) {
        long (*real)(long, ...) = dlsym(RTLD_NEXT, "syscall");
        return real(number, words[0], words[1], words[2], words[3], words[4], words[5]);
    }
    policy = (int)words[1];
    parameters = *(const struct sched_param *)words[2];
    FILE *log = fopen(getenv("MOCK_LOG"), "a");
    fprintf(log, "%s %d\n", policy == SCHED_FIFO ? "fifo" : "default", parameters.sched_priority);
    return fclose(log);
}

int sched_getscheduler(pid_t thread)
{
    (void)thread;
    return policy;
}

int sched_getparam(pid_t thread, struct sched_param *given)
{
    (void)thread;
    *given = parameters;
    return 0;
}

int setpriority(__priority_which_t which, id_t who, int nice)
{
    (void)which, (void)who, (void)nice;
    return 0;
}
