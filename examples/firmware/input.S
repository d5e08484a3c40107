/* Puts input.bin in flash, where it stands for a sensor. */
    .section .rodata.reading
    .balign 4
    .global reading, reading_bytes
reading_bytes:
    .word end - reading
reading:
    .incbin "input.bin"
end:
