#define _GNU_SOURCE
#include "linux/watchdog.h"

#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "linux/realtime.h"

enum { PRIORITY = 90, DEFAULT_DESCRIPTORS = 1024 };

static void close_between(int first, int last)
{
#ifdef SYS_close_range
    if (first > last || !syscall(SYS_close_range, first, last, 0))
        return;
#endif
    for (int fd = first; fd <= last && fd < DEFAULT_DESCRIPTORS; fd++)
        close(fd);
}

/* The pipe ends only when the parent's last thread has, so nothing can raise a line after this. */
static _Noreturn void keep(struct sm_output output, int pipe)
{
    int low = output.fd < pipe ? output.fd : pipe, high = output.fd < pipe ? pipe : output.fd;
    char word = 0;
    setsid(); /* out of reach of a signal to the parent's group */
    prctl(PR_SET_NAME, "ttl-keeper");
    close_between(0, low - 1);
    close_between(low + 1, high - 1);
    close_between(high + 1, INT32_MAX);
    sm_set_scheduler(SCHED_FIFO, PRIORITY);
    if (send(pipe, &word, 1, MSG_NOSIGNAL) != 1 || read(pipe, &word, 1) != 1)
        sm_output_write(&output, &(struct sm_edge){0});
    _exit(0);
}

int sm_watchdog_start(struct sm_watchdog *watchdog, const struct sm_output *output)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends))
        return errno;
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    *watchdog = (struct sm_watchdog){fork(), ends[0]};
    if (!watchdog->pid)
        keep(*output, ends[1]);
    char word;
    int error = watchdog->pid < 0 ? errno : 0;
    close(ends[1]);
    if (!error && read(ends[0], &word, 1) != 1)
        error = ECHILD;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error)
        close(ends[0]);
    return error;
}

void sm_watchdog_dismiss(struct sm_watchdog *watchdog)
{
    send(watchdog->pipe, "", 1, MSG_NOSIGNAL);
    close(watchdog->pipe);
    while (waitpid(watchdog->pid, NULL, 0) < 0 && errno == EINTR)
        continue;
}
