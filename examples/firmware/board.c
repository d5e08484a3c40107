/* Start-up, a console and a counter for qemu's mps2-an386. */
#include "board.h"

#include <string.h>

enum { WRITE_TEXT = 0x04, EXIT = 0x18, SUCCESS = 0x20026, FAILURE = 0x20023 };
enum { CONTROL, VALUE, RELOAD };
#define TIMER ((volatile uint32_t *)0x40000000)

extern char data_start[], data_end[], data_in_flash[], bss_start[], bss_end[], stack_top[];
int main(void);
void reset(void);

/* Semihosting: a breakpoint that asks the debugger, here qemu, to do something. */
static void ask(uintptr_t what, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = what, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

void board_print(const char *text)
{
    ask(WRITE_TEXT, (uintptr_t)text);
}

/* The timer counts down every 40 ns, and the Makefile gives an instruction 64 ns. */
uint32_t board_instructions(void)
{
    return (uint32_t)((uint64_t)(UINT32_MAX - TIMER[VALUE]) * 40 / 64);
}

void reset(void)
{
    memcpy(data_start, data_in_flash, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    TIMER[RELOAD] = TIMER[VALUE] = UINT32_MAX;
    TIMER[CONTROL] = 1;
    ask(EXIT, main() ? FAILURE : SUCCESS);
}

static void fault(void)
{
    board_print("The processor faulted.\n");
    ask(EXIT, FAILURE);
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
