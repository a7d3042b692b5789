/* Find the payload in an Ethernet frame. */
#pragma once
#include <stdint.h>

enum { SM_UDP_HEADER_BYTES = 42 };

/* The payload's bytes, or -1 unless it is whole, unfragmented IPv4 with no options, for this port.
 * A sender is its address << 16 | its port. */
int sm_udp_payload(const uint8_t *frame, uint32_t bytes, uint16_t port, uint64_t *sender);
