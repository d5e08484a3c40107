#ifdef L0_M0
/* `l0_quick_requantize` in assembly, on a sum from the stack. r4 and r5 have the multiplier's low
 * and high halves, r9 the rounding, r10 the shift and `half` 0x8000. It stores at r7 plus the next
 * word from r6. */
#define L0_M0_OUTPUT(half)                                                                  \
    "pop {r0}\n"                                                                            \
    "asrs r3, r0, #31\n add r3, r9\n"                                                       \
    "lsls r0, r0, #1\n sxth r1, r0\n subs r0, r0, r1\n asrs r0, r0, #16\n"                  \
    "movs r2, r5\n muls r2, r0, r2\n adds r3, r3, r2\n"                                     \
    "movs r2, r4\n muls r2, r1, r2\n asrs r2, r2, #16\n"                                    \
    "muls r0, r4, r0\n muls r1, r5, r1\n"                                                   \
    "adds r0, r0, r1\n adds r0, r0, r2\n add r0, " half "\n asrs r0, r0, #16\n"             \
    "adds r0, r0, r3\n mov r1, r10\n asrs r0, r0, r1\n"                                     \
    "sxtb r1, r0\n cmp r1, r0\n beq 3f\n"                                                   \
    "asrs r0, r0, #31\n movs r1, #127\n eors r0, r0, r1\n"                                  \
    "3: ldm r6!, {r1}\n"                                                                    \
    "strb r0, [r7, r1]\n"
#endif
