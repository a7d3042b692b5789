#include "linux/worker.h"

#include <sched.h>
#include <sys/prctl.h>
#include <time.h>

#include "linux/realtime.h"

enum { LONGEST_NAP_NS = 1000000 };

void sm_work(struct sm_worker *worker)
{
    struct sm_flow *flow = worker->flow;
    struct sm_throttle throttle = {0};
    prctl(PR_SET_TIMERSLACK, 1);
    sm_prefault();
    worker->error = worker->cpu < 0 ? 0 : sm_pin(worker->cpu);
    if (worker->priority && !worker->error)
        worker->error = sm_set_scheduler(SCHED_FIFO, worker->priority);
    if (worker->priority && !worker->error && worker->wait != SM_WAIT_SLEEP)
        sm_throttle_init(&throttle, SCHED_FIFO, worker->priority);
    __atomic_store_n(&worker->ready, 1, __ATOMIC_RELEASE);
    for (;;) {
        int stopping = __atomic_load_n(&worker->stopping, __ATOMIC_ACQUIRE);
        uint64_t now_ns = flow->now_ns(flow->context), due_ns = sm_flow_serve(flow, now_ns);
        sm_throttle_avoid(&throttle, now_ns, 1);
        if (due_ns <= now_ns)
            continue;
        if (stopping)
            return;
        long nap_ns = (long)sm_earlier(due_ns - now_ns, LONGEST_NAP_NS);
        if (worker->wait == SM_WAIT_SLEEP)
            nanosleep(&(struct timespec){.tv_nsec = nap_ns}, NULL);
        else if (worker->wait == SM_WAIT_YIELD)
            sched_yield();
    }
}
