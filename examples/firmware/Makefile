# Builds a bare-metal firmware around a model from keras_l0, and runs it on an emulated Cortex-M4:
#
#     make -f examples/firmware/Makefile run
#
# It takes model.c, model.h and input.bin from the folder that you are in, and writes to build/ there.
# input.bin is one input in float32, as NumPy's `tofile` writes it. With no model.c, it first trains
# a digit classifier. Debian has the tools: gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm

HERE := $(patsubst %/,%,$(dir $(lastword $(MAKEFILE_LIST))))
ROOT := $(HERE)/../..
PYTHON ?= $(firstword $(wildcard $(ROOT)/.venv/bin/python) python3)
CROSS ?= arm-none-eabi-
CPU_FLAGS := -mthumb -mcpu=cortex-m4 -std=c99 -O2 -Wall -Wextra -pedantic -ffunction-sections
SOURCES := $(HERE)/main.c $(HERE)/board.c $(HERE)/input.S model.c

.PHONY: run

build/firmware.elf: $(SOURCES) input.bin $(HERE)/board.h $(HERE)/board.ld
	mkdir -p build
	$(CROSS)gcc $(CPU_FLAGS) -I. -nostartfiles -Wl,--gc-sections -T $(HERE)/board.ld $(SOURCES) -o $@
	$(CROSS)size $@

# With these settings each instruction takes 64 ns of the board's time, so its timer counts them.
# qemu warns that the board's network port has no peer. The firmware does not use it.
run: build/firmware.elf
	qemu-system-arm -M mps2-an386 -nographic -monitor none -serial none -nic none \
		-chardev stdio,id=console -semihosting-config enable=on,chardev=console \
		-icount shift=6,align=off,sleep=off -kernel $<

model.c:
	PYTHONPATH=$(ROOT) TF_CPP_MIN_LOG_LEVEL=3 $(PYTHON) -m examples.firmware.digits

input.bin: | model.c
	@test -f $@ || { echo "Write one input of the model to input.bin, in float32." >&2; exit 1; }
