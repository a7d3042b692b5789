# The bare-metal firmware. For a board, give its settings of zynq/zynq.h: BOARD='-DSM_UART=0'
OUT ?= ../build/firmware.elf
BOARD ?=
CROSS ?= arm-none-eabi-

SOURCES := $(wildcard *.c zynq/*.c bare_metal/*.c bare_metal/*.S \
	../csrc/core/*.c ../csrc/kernels/*.c)
CFLAGS := -std=gnu11 -O3 -g -Wall -Wextra -Wshadow -Werror -I. -I../csrc -DSM_SITES_DOZE=1 \
	-mcpu=cortex-a9 -mfpu=neon -mfloat-abi=hard -marm -fno-short-enums -ffunction-sections
LDFLAGS := -nostartfiles -T bare_metal/memory.ld -Wl,--gc-sections,--no-enum-size-warning

.PHONY: firmware
firmware:
	mkdir -p $(dir $(OUT))
	$(CROSS)gcc $(CFLAGS) $(BOARD) $(SOURCES) $(LDFLAGS) -o $(OUT)
	$(CROSS)size $(OUT)
