"""Elementary functions for the kernel, within two units of the last place.

Triton's own `/` and `exp` are coarser, and its interpreter cannot run libdevice's.
"""

import triton
import triton.language as tl


@triton.jit
def divide(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.div_rn(a, b)


@triton.jit
def nearest(x: tl.tensor) -> tl.tensor:
    """Round half to even. Beside 2^23, float32 has only whole numbers."""
    shift = tl.where(x < 0, -8388608.0, 8388608.0)
    return tl.where(tl.abs(x) < 8388608.0, (x + shift) - shift, x)


@triton.jit
def fraction(x: tl.tensor) -> tl.tensor:
    return x - tl.where(x < 0, tl.ceil(x), tl.floor(x))


@triton.jit
def exp(x: tl.tensor) -> tl.tensor:
    """Correct a power of 2 for the rounding of its exponent. Results below 1e-38 become 0."""
    power = x * 1.4426950408889634
    rest = tl.fma(power, 1.904654299957768e-09, tl.fma(power, -0.6931471824645996, x))
    return tl.exp2(power) * tl.where(tl.abs(x) < 128.0, 1 + rest, 1.0)


@triton.jit
def expm1(x: tl.tensor) -> tl.tensor:
    series = 1 + x * 0.125
    for order in tl.static_range(7, 1, -1):
        series = 1 + x * (1 / order) * series
    return tl.where(tl.abs(x) < 0.5, x * series, exp(x) - 1)


@triton.jit
def log1p(x: tl.tensor) -> tl.tensor:
    """Correct the log for the rounding of 1 + x."""
    total = 1 + x
    correction = tl.div_rn(x - (total - 1), total)
    return tl.log(total) + tl.where(tl.abs(correction) < 1, correction, 0.0)


@triton.jit
def load_four(start: tl.tensor):  # type: ignore[no-untyped-def]  # Triton reads no tuple's type
    """Return four neighbours by one load, which is quicker to run and to compile."""
    values = tl.load(start[:, None] + tl.arange(0, 4)[None, :])
    even, odd = tl.split(tl.reshape(values, [start.shape[0], 2, 2]))
    first, third = tl.split(even)
    second, fourth = tl.split(odd)
    return first, second, third, fourth
