// needs: output_m0
#ifdef L0_M0
/* `l0_tile_s8_plain` in assembly, a channel at a time: 27 cycles for eight multiply-adds.
 *
 * The frame: 0 inputs, 4 the bytes of a pair's weights, negated, 8 what all the 0x8000 add up to,
 * 12 twice the zero point plus 1, 16 output, 20 the four pixels, 36 the pair, 40 its channel. */
L0_NAKED void l0_tile_s8_m0(const l0_tile *tile __attribute__((unused)))
{
    __asm__(
        ".syntax unified\n"
        "push {r4-r7, lr}\n"
        "mov r4, r8\n mov r5, r9\n mov r6, r10\n mov r7, r11\n"
        "push {r4-r7}\n"
        "ldr r2, [r0, #20]\n ldr r3, [r0, #24]\n ldr r4, [r0, #28]\n ldr r5, [r0, #32]\n"
        "movs r1, #0\n movs r6, #0\n"
        "push {r1-r6}\n"
        "ldm r0, {r0-r4}\n"
        "lsls r2, r1, #15\n lsls r1, r1, #2\n negs r1, r1\n adds r3, r3, r3\n adds r3, #1\n"
        "push {r0-r4}\n"
        "movs r2, #1\n lsls r2, r2, #15\n mov lr, r2\n"

        "0: ldr r1, [sp, #36]\n ldr r2, [sp, #40]\n"
        "lsls r3, r2, #2\n ldr r4, [r1, r3]\n mov r9, r4\n mov r12, r4\n"
        "lsls r5, r4, #16\n adds r4, r4, r5\n ldr r5, [sp, #8]\n subs r4, r4, r5\n"
        "mov r8, r4\n mov r10, r4\n"
        "ldr r3, [sp, #4]\n subs r1, r1, r3\n adds r1, #8\n mov r11, r1\n"
        "adds r1, r1, r2\n adds r2, r1, #2\n"
        "ldr r0, [sp, #0]\n"

        "1: ldrsb r4, [r1, r3]\n"
        "ldrsb r5, [r2, r3]\n"
        "ldm r0!, {r6, r7}\n"
        "muls r6, r4, r6\n muls r7, r5, r7\n adds r6, r6, r7\n add r6, lr\n"
        "add r8, r6\n asrs r6, r6, #16\n add r9, r6\n"
        "ldm r0!, {r6, r7}\n"
        "muls r6, r4, r6\n muls r7, r5, r7\n adds r6, r6, r7\n add r6, lr\n"
        "add r10, r6\n asrs r6, r6, #16\n add r12, r6\n"
        "adds r3, #4\n"
        "bne 1b\n"

        "ldrb r0, [r1, #8]\n"
        "ldr r2, [sp, #40]\n ldr r3, [sp, #12]\n ldr r7, [sp, #16]\n adds r7, r7, r2\n"
        "lsls r3, r3, r0\n asrs r3, r3, #1\n"
        "mov r1, r8\n mov r4, r9\n lsls r5, r4, #16\n subs r1, r1, r5\n"
        "mov r5, r10\n mov r6, r12\n mov r9, r3\n lsls r3, r6, #16\n subs r5, r5, r3\n"
        "push {r1, r4-r6}\n"
        "mov r10, r0\n"
        "mov r1, r11\n lsls r2, r2, #2\n ldr r5, [r1, r2]\n uxth r4, r5\n lsrs r5, r5, #16\n"
        "add r6, sp, #52\n mov r8, r6\n subs r6, #16\n"
        "2: " L0_M0_OUTPUT("lr")
        "cmp r6, r8\n"
        "bne 2b\n"

        "ldr r2, [sp, #40]\n movs r3, #1\n eors r2, r2, r3\n str r2, [sp, #40]\n"
        "bne 0b\n"
        "mov r1, r11\n ldrb r2, [r1, #10]\n adds r1, #12\n str r1, [sp, #36]\n"
        "ldr r3, [sp, #16]\n adds r3, r3, r2\n str r3, [sp, #16]\n"
        "cmp r2, #0\n"
        "bne 0b\n"
        "add sp, #44\n"
        "pop {r4-r7}\n"
        "mov r8, r4\n mov r9, r5\n mov r10, r6\n mov r11, r7\n"
        "pop {r4-r7, pc}\n");
}
#define L0_TILE_S8 l0_tile_s8_m0
#endif
