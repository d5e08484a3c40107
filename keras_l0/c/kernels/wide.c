/* The weights of a layer on int16 or float32 values, one output's after another. */
typedef struct {
    const uint32_t *heads;
    const void *weights;
    const uint8_t *hops; /* from each weight's input to the next, or none if no zero is skipped */
    int32_t outputs, group_outputs;
    int32_t length;    /* the values that a group reads for one pixel */
    int32_t low, high; /* the limits of an int16 output */
} l0_wide;
