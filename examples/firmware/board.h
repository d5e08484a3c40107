/* All that main.c needs of a board. board.c has it for qemu's mps2-an386, a Cortex-M4. */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

void board_print(const char *text);

/* The instructions since the start. On a real core this would be a count of cycles. */
uint32_t board_instructions(void);

#endif
