#include "linux/player.h"

#include <errno.h>
#include <netinet/in.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <time.h>

enum { SECOND_NS = 1000000000, LONGEST_NAP_NS = 10000000, IDLE_NAP_NS = 100000 };

static int64_t now_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (int64_t)now.tv_sec * SECOND_NS + now.tv_nsec;
}

static void nap(int64_t ns)
{
    nanosleep(&(struct timespec){.tv_nsec = ns < LONGEST_NAP_NS ? ns : LONGEST_NAP_NS}, NULL);
}

static int stopping(const struct sm_player *player)
{
    return __atomic_load_n(&player->stopping, __ATOMIC_RELAXED);
}

static int send_slot(struct sm_player *player, uint32_t slot, const struct sockaddr_in *to)
{
    const char *packet = (const char *)player->packets + (size_t)slot * player->packet_bytes;
    player->sent_ns[slot] = now_ns(CLOCK_REALTIME);
    /* Unconnected, so that like the amplifier it does not care whether anyone listens. */
    while (sendto(player->socket, packet, player->packet_bytes, 0, (const struct sockaddr *)to,
                  sizeof *to) < 0)
        if (errno != EINTR)
            return errno;
    return 0;
}

int sm_player_run(struct sm_player *player)
{
    const struct sockaddr_in to = {.sin_family = AF_INET,
                                   .sin_port = htons(player->port),
                                   .sin_addr.s_addr = htonl(player->address)};
    prctl(PR_SET_TIMERSLACK, 1ul); /* the default, 50 us, is longer than a sample */
    const int64_t start_ns = now_ns(CLOCK_MONOTONIC);
    int64_t free_ns = start_ns;
    for (uint64_t sent = 0; !stopping(player);) {
        if (sent == __atomic_load_n(&player->queued, __ATOMIC_ACQUIRE)) {
            if (!player->spin)
                nap(IDLE_NAP_NS);
            continue;
        }
        uint32_t slot = (uint32_t)(sent % player->slots);
        int64_t now = now_ns(CLOCK_MONOTONIC);
        int64_t lateness_ns = now - start_ns - player->due_ns[slot];
        if (lateness_ns < 0 && !player->spin)
            nap(-lateness_ns);
        /* The least gap is too short to sleep through: the sender would never catch up. */
        if (lateness_ns < 0 || now < free_ns)
            continue;
        int error = send_slot(player, slot, &to);
        if (error)
            return error;
        free_ns = now + player->least_gap_ns;
        if (lateness_ns > player->worst_lateness_ns)
            __atomic_store_n(&player->worst_lateness_ns, lateness_ns, __ATOMIC_RELAXED);
        __atomic_store_n(&player->sent, ++sent, __ATOMIC_RELEASE);
    }
    return 0;
}

void sm_player_queue(struct sm_player *player, uint32_t count)
{
    __atomic_fetch_add(&player->queued, count, __ATOMIC_RELEASE);
}

uint64_t sm_player_sent(const struct sm_player *player)
{
    return __atomic_load_n(&player->sent, __ATOMIC_ACQUIRE);
}

int64_t sm_player_worst_lateness_ns(const struct sm_player *player)
{
    return __atomic_load_n(&player->worst_lateness_ns, __ATOMIC_RELAXED);
}

void sm_player_stop(struct sm_player *player)
{
    __atomic_store_n(&player->stopping, 1, __ATOMIC_RELAXED);
}
