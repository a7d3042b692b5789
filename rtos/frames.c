#include "frames.h"

#include <string.h>

#include "board.h"

enum { HEAD = sizeof(struct sm_link_head), CRC = sizeof(uint32_t) };
enum { ROOM = HEAD + SM_LINK_BODY_BYTES + CRC };
_Static_assert(offsetof(struct sm_frame, body) == HEAD, "a frame is read in one piece");

static uint32_t bad_frames;

/* zlib's, four bits at a time. */
uint32_t sm_crc32(uint32_t crc, const void *data, size_t bytes)
{
    static uint32_t table[16];
    for (uint32_t nibble = 1; !table[15]; nibble++) {
        uint32_t entry = nibble;
        for (int bit = 0; bit < 4; bit++)
            entry = entry >> 1 ^ (entry & 1 ? 0xedb88320u : 0);
        table[nibble] = entry;
    }
    crc = ~crc;
    for (const uint8_t *byte = data; bytes--; byte++) {
        crc = crc >> 4 ^ table[(crc ^ *byte) & 15];
        crc = crc >> 4 ^ table[(crc ^ *byte >> 4) & 15];
    }
    return ~crc;
}

static int is_whole(struct sm_frame *frame, uint32_t bytes)
{
    uint32_t crc;
    if (bytes < HEAD + CRC || bytes > ROOM)
        return 0;
    frame->body_bytes = bytes - HEAD - CRC;
    memcpy(&crc, frame->body + frame->body_bytes, CRC);
    return crc == sm_crc32(0, frame, bytes - CRC);
}

const struct sm_frame *sm_frame_read(void)
{
    static struct sm_frame frame;
    static uint32_t bytes, flip;
    for (int byte; (byte = sm_serial_read()) >= 0;) {
        if (byte == SM_LINK_FLAG) {
            uint32_t length = bytes;
            bytes = flip = 0;
            if (is_whole(&frame, length))
                return &frame;
            bad_frames += length != 0;
        } else if (byte == SM_LINK_ESCAPE) {
            flip = SM_LINK_FLIP;
        } else {
            if (bytes < ROOM)
                ((uint8_t *)&frame)[bytes] = (uint8_t)((uint32_t)byte ^ flip);
            bytes += bytes <= ROOM;
            flip = 0;
        }
    }
    return NULL;
}

static void write_escaped(const void *data, size_t bytes)
{
    for (const uint8_t *byte = data; bytes--; byte++) {
        int special = *byte == SM_LINK_FLAG || *byte == SM_LINK_ESCAPE;
        if (special)
            sm_serial_write(SM_LINK_ESCAPE);
        sm_serial_write(special ? *byte ^ SM_LINK_FLIP : *byte);
    }
}

void sm_frame_write(const struct sm_frame *frame)
{
    uint32_t crc = sm_crc32(0, frame, HEAD + frame->body_bytes);
    sm_serial_write(SM_LINK_FLAG);
    write_escaped(frame, HEAD + frame->body_bytes);
    write_escaped(&crc, CRC);
    sm_serial_write(SM_LINK_FLAG);
}

uint32_t sm_bad_frames(void)
{
    return bad_frames;
}
