// needs: rescale packed windows
/* A convolution whose kernel reads its weights straight from flash, zeros and all. */
typedef struct {
    const uint32_t *weights;
    uint16_t in_height, in_width, in_channels, out_width, out_channels;
    uint8_t y_taps, y_stride, y_dilation, y_padding;
    uint8_t x_taps, x_stride, x_dilation, x_padding;
    int8_t in_zero, out_zero;
} l0_direct;
