#ifdef L0_M0
/* One run of `l0_quads_s8_plain`: 48 cycles for a weight and sixteen pixels. Returns where it has
 * come to in the planes. */
L0_NAKED const int8_t *l0_quad_run_s8_m0(const int32_t *entry __attribute__((unused)),
                                         const int8_t *at __attribute__((unused)),
                                         const int32_t *stop __attribute__((unused)),
                                         uint32_t *sums __attribute__((unused)))
{
#define L0_WORD(all, odd)                                                  \
    "ldm r1!, {r2}\n lsrs r4, r2, #8\n ands r4, r4, r5\n"                  \
    "muls r2, r3, r2\n add " all ", r2\n muls r4, r3, r4\n add " odd ", r4\n"
    __asm__(
        ".syntax unified\n"
        "push {r4-r7, lr}\n"
        "mov r4, r8\n mov r5, r9\n mov r6, r10\n mov r7, r11\n"
        "push {r2-r7}\n"
        "movs r2, #128\n lsls r5, r2, #16\n adds r5, r5, r2\n lsls r7, r5, #8\n"
        "lsls r6, r2, #16\n adds r6, r6, r7\n"
        "lsrs r2, r7, #15\n lsls r5, r2, #8\n subs r5, r5, r2\n" /* 0x00FF00FF */
        "mov r8, r6\n mov r9, r7\n mov r10, r6\n mov r11, r7\n mov r12, r6\n mov lr, r7\n"

        "1: ldm r0!, {r2, r3}\n"
        "adds r1, r1, r2\n"
        L0_WORD("r12", "lr") L0_WORD("r10", "r11") L0_WORD("r8", "r9") L0_WORD("r6", "r7")
        "ldr r2, [sp]\n"
        "cmp r0, r2\n"
        "bne 1b\n"

        "movs r0, r1\n"
        "pop {r1, r2}\n"
        "stm r2!, {r6, r7}\n"
        "mov r1, r8\n mov r3, r9\n mov r4, r10\n mov r5, r11\n mov r6, r12\n mov r7, lr\n"
        "stm r2!, {r1, r3-r7}\n"
        "pop {r4-r7}\n"
        "mov r8, r4\n mov r9, r5\n mov r10, r6\n mov r11, r7\n"
        "pop {r4-r7, pc}\n");
}
#endif
