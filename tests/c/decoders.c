/* Follows the decoders' source. Reads a stream, and prints each part's head, bias and multiplier,
 * and the place and the value of each of its weights. Every array has its exact size, so that a
 * sanitizer sees any read beyond one. */
#include <stdio.h>
#include <stdlib.h>

static void *take(size_t size)
{
    void *bytes = malloc(size);
    if (fread(bytes, 1, size, stdin) != size) exit(1);
    return bytes;
}

int main(void)
{
    static l0_decoder *const decoders[] = {DECODERS};
    enum { DECODER, ROWS, LENGTH, LONGEST, TABLE_BYTES, STREAM_BYTES, SIZES };
    uint32_t *const sizes = take(SIZES * sizeof *sizes), row, head, i;
    void *const tables = take(sizes[TABLE_BYTES]), *const stream = take(sizes[STREAM_BYTES]);
    int32_t *const offsets = malloc((sizes[LENGTH] + 30) * sizeof *offsets), *entry;
    l0_cursor cursor = {tables, stream, 0, 0};
    l0_job job = {0};
    job.scale = 1;
    job.list = malloc(2 * sizes[LONGEST] * sizeof *job.list);
    for (i = 0; i < sizes[LENGTH] + 30; i++) offsets[i] = (int32_t)i;
    for (row = 0; row < sizes[ROWS]; row++) {
        cursor.offsets = offsets;
        do {
            int32_t place = 0;
            job.end = job.list;
            head = decoders[sizes[DECODER]](&cursor, &job);
            printf("%u %u %d %d", row, head, (int32_t)job.bias, job.multiplier);
            for (entry = job.list; entry != job.end; entry += 2)
                printf(" %d %d", place += entry[0], entry[1]);
            puts("");
        } while (head & L0_MORE);
    }
    free(sizes), free(tables), free(stream), free(offsets), free(job.list);
    return 0;
}
