/* An AVR copies ordinary constants to RAM, and reads flash only by instructions of its own. So
 * kernels read weights and tables with L0_READ, and there get the rest as copies on the stack. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define L0_FLASH PROGMEM
#define L0_READ(x)                                                                      \
    ((__typeof__(x))(sizeof(x) == 1   ? l0_flash_byte(&(x))                             \
                     : sizeof(x) == 2 ? l0_flash_half(&(x)) : l0_flash_word(&(x))))
#define L0_READ_FLOAT(x) pgm_read_float(&(x))
#define L0_READ_POINTER(x) ((__typeof__(x))(uintptr_t)l0_flash_half(&(x)))
#define L0_MEMCPY_FLASH memcpy_P
#define L0_FETCH(name)             \
    char name##_copy[sizeof name]; \
    memcpy_P(name##_copy, &name, sizeof name)
#define L0_FETCHED(name) (*(__typeof__(name) *)l0_opaque(name##_copy))

static inline uint8_t l0_flash_byte(const void *at) { return pgm_read_byte(at); }
static inline uint16_t l0_flash_half(const void *at) { return pgm_read_word(at); }
static inline uint32_t l0_flash_word(const void *at) { return pgm_read_dword(at); }
static inline void *l0_opaque(void *at) { return at; }
#else
#define L0_FLASH
#define L0_READ(x) (x)
#define L0_READ_FLOAT(x) (x)
#define L0_READ_POINTER(x) (x)
#define L0_MEMCPY_FLASH memcpy
#define L0_FETCH(name) (void)0
#define L0_FETCHED(name) name
#endif
