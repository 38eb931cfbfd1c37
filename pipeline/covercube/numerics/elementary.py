"""Computes exp and log, to about one unit in the last place, in a form that the compiler can vectorise.

A loop that calls the C library handles one row at a time. These functions use only arithmetic, so a loop that calls
them handles several.
"""

import math
from typing import Any

import numba
from numba.extending import intrinsic

from covercube.numerics.compiling import fused

# log 2 in two parts. The first has so few digits that its whole multiples are exact.
_LOG_2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LOG_2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Adding this rounds a number to a whole one, which then stands in the last bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_MANTISSA_BITS = 52
_BIAS = 1023
# The bit pattern of √½.
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_SMALLEST_NORMAL = 2.0**-1022
# A subnormal number times 2 to this power is a normal one.
_SUBNORMAL_SHIFT = 54.0
_SUBNORMAL_SCALE = 2.0**_SUBNORMAL_SHIFT
# exp x is infinite at the first of these, and 0 at the second.
_OVERFLOW = 710.0
_UNDERFLOW = -746.0
# 1/2!, 1/3!, ... for exp r = 1 + r + r² (1/2! + r/3! + ...), and 2/3, 2/5, ... for 2 atanh s = 2s + s³ (2/3 + ...).
_EXP_SERIES = tuple(1 / math.factorial(degree) for degree in range(2, 14))
_LOG_SERIES = tuple(2 / degree for degree in range(3, 27, 2))


@intrinsic
def _bits(_: Any, number: Any) -> Any:
    """Reinterpret a double as a 64-bit integer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(numba.int64))

    return numba.int64(numba.float64), emit


@intrinsic
def _from_bits(_: Any, bits: Any) -> Any:
    """Reinterpret a 64-bit integer as a double."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(numba.float64))

    return numba.float64(numba.int64), emit


@fused
def _series(c: tuple[float, ...], x: float) -> float:
    """Evaluate c[0] + c[1] x + ... + c[11] x¹¹ by Estrin's scheme, whose three parts can run side by side."""
    x2 = x * x
    first = (c[0] + c[1] * x) + x2 * (c[2] + c[3] * x)
    second = (c[4] + c[5] * x) + x2 * (c[6] + c[7] * x)
    third = (c[8] + c[9] * x) + x2 * (c[10] + c[11] * x)
    return first + x2 * x2 * (second + x2 * x2 * third)


@fused
def _power_of_two(exponent: int) -> float:
    return _from_bits((exponent + _BIAS) << _MANTISSA_BITS)


@fused
def exp(x: float) -> float:
    """Return exp x = 2^k exp r, where x = k log 2 + r.

    2^k is applied in two halves, so that the result overflows or underflows exactly where it should.
    """
    clipped = _OVERFLOW if x > _OVERFLOW else x
    clipped = _UNDERFLOW if clipped < _UNDERFLOW else clipped
    rounded = clipped * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    r = (clipped - k * _LOG_2_HIGH) - k * _LOG_2_LOW
    integer_k = _bits(rounded) - _bits(_ROUNDER)
    half = integer_k >> 1
    return (1.0 + (r + r * r * _series(_EXP_SERIES, r))) * _power_of_two(half) * _power_of_two(integer_k - half)


@fused
def log(x: float) -> float:
    """Return log x = k log 2 + 2 atanh s, where x = 2^k (1 + f), √½ ≤ 1 + f < √2 and s = f / (2 + f)."""
    is_subnormal = x < _SMALLEST_NORMAL
    bits = _bits(x * _SUBNORMAL_SCALE if is_subnormal else x)
    integer_k = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    f = _from_bits(bits - (integer_k << _MANTISSA_BITS)) - 1.0
    k = _from_bits(_bits(_ROUNDER) + integer_k) - _ROUNDER - (_SUBNORMAL_SHIFT if is_subnormal else 0.0)
    s = f / (2.0 + f)
    # 2s = f - s f, which keeps the digits of f.
    value = k * _LOG_2_HIGH + (f - s * (f - s * s * _series(_LOG_SERIES, s * s)) + k * _LOG_2_LOW)
    if 0.0 < x < math.inf:
        return value
    if x == 0.0:
        return -math.inf
    return x if x > 0.0 else math.nan
