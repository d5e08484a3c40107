"""Writes the functions that take floats or pixels, and call the one on stored values."""

import numpy as np

from keras_l0.c import fixed_point, typed
from keras_l0.c.network import SOFTMAX, End, Network, Scaling
from keras_l0.c.planning.arena import Plan
from keras_l0.c.steps import FLOAT32, INT8, UINT8
from keras_l0.c.writing import constants, header


def kernels(network: Network) -> list[str]:
    """Those that the functions call."""
    functions = [typed.quantizer(x.buffer.dtype) for x in network.inputs if x.is_staged]
    functions += [typed.dequantizer(x.buffer.dtype) for x in network.outputs if x.is_staged]
    symbols = {symbol for end in network.ends.values() for symbol, _ in end.scaling or ()}
    found = [function.kernel for function in functions if function.kernel]
    return found + ["scaling"] * bool(symbols) + ["softmax_f32"] * (SOFTMAX in symbols)


def tables(network: Network) -> list[str]:
    """The constants that the functions read."""
    lines = []
    for parameter, end in network.ends.items():
        if scaling := _arithmetic(end):
            lines += _scaling(f"l0_{parameter}_scaling", scaling)
        elif (levels := _pixel_levels(end)) is not None and not _is_centering(levels):
            lines += ["", *constants.array(f"l0_{parameter}_levels", levels)]
    return lines


def body(plan: Plan, inner: str, types: dict[str, np.dtype]) -> list[str]:
    """That of a function whose parameters have these types, around the function `inner`."""
    network, before, after, arguments = plan.network, [], [], []
    for parameter, end in network.ends.items():
        if types[parameter] == end.buffer.dtype:
            arguments.append(parameter)
            continue
        at, dtype = plan.float_offsets[end.buffer], end.buffer.dtype
        place, stored = f"bytes + {at}", f"bytes[{at} + i]"
        if dtype != INT8:
            place = f"({typed.type_name(dtype)} *)(void *)({place})"
            stored = f"({place})[i]"
        arguments.append(place)
        loop = f"for (int32_t i = 0; i < {end.buffer.size}; i++)"
        if any(end is x for x in network.inputs):
            before += [loop, f"    {stored} = {_to_stored(parameter, end, types[parameter])};"]
            continue
        real = f"{typed.dequantizer(dtype).name}({stored}, {_scale(end)})"
        after += [loop, f"    {parameter}[i] = {_scaled(real, parameter, end)};"]
        depths = (values[0] for symbol, values in end.scaling or () if symbol == SOFTMAX)
        after += [f"l0_softmax_f32({parameter}, {end.buffer.size}, {x});" for x in depths]
    run = f"{inner}({', '.join(arguments + header.memory(network))});"
    return ["int8_t *const bytes = (int8_t *)arena;"] * bool(before + after) + [
        *before,
        run,
        *after,
    ]


def _to_stored(parameter: str, end: End, given: np.dtype) -> str:
    value = f"{parameter}[i]"
    if given == UINT8 and (levels := _pixel_levels(end)) is not None:
        is_plain = _is_centering(levels)
        return (
            f"(int8_t)({value} - 128)" if is_plain else f"L0_READ(l0_{parameter}_levels[{value}])"
        )
    real = _scaled(value if given == FLOAT32 else f"(float){value}", parameter, end)
    return f"{typed.quantizer(end.buffer.dtype).name}({real}, {_scale(end)})"


def _pixel_levels(end: End) -> np.ndarray | None:
    """What each pixel is stored as, if that takes no floats to find."""
    if not end.has_pixels or end.scaling or end.buffer.dtype != INT8:
        return None
    levels = fixed_point.nearest(np.arange(256, dtype=np.float32) / end.quantization.scales[0])
    return fixed_point.saturate(levels + end.quantization.zero_point).astype(np.int8)


def _is_centering(levels: np.ndarray) -> bool:
    return np.array_equal(levels, np.arange(-128, 128))


def _scale(end: End) -> str:
    return f"{header.real(end.quantization.scale)}, {end.quantization.zero_point}"


def _arithmetic(end: End) -> Scaling:
    return tuple(x for x in end.scaling or () if x[0] != SOFTMAX)


def _scaled(value: str, parameter: str, end: End) -> str:
    return f"l0_scale_f32({value}, i, l0_{parameter}_scaling)" if _arithmetic(end) else value


def _scaling(name: str, scaling: Scaling) -> list[str]:
    lines, entries = [""], []
    for index, (symbol, values) in enumerate(scaling):
        lines += constants.array(f"{name}{index}", values)
        entries.append(f"    {{{name}{index}, {len(values)}, '{symbol}'}},")
    return [
        *lines,
        f"static const l0_scaling {name}[] L0_FLASH = {{",
        *entries,
        "    {0, 0, 0},",
        "};",
    ]
