/* The serial line's frames: flags, escapes and a CRC-32. */
#pragma once
#include "core/link.h"

struct sm_frame {
    struct sm_link_head head;
    _Alignas(8) uint8_t body[SM_LINK_BODY_BYTES + sizeof(uint32_t)];
    uint32_t body_bytes;
};

uint32_t sm_crc32(uint32_t crc, const void *data, size_t bytes);
/* The next whole frame, or NULL if there is none yet. It lasts until the next call. */
const struct sm_frame *sm_frame_read(void);
void sm_frame_write(const struct sm_frame *frame);
uint32_t sm_bad_frames(void);
