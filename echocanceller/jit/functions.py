"""Logarithm, exponential and tanh for sixteen lanes at once, each good to about one part in 10,000."""

from echocanceller.jit.kernel import kernel
from echocanceller.jit.lanes import Lanes, floor, from_bits, maximum, minimum, to_bits

# A float32's exponent starts at bit 23, and is stored plus 127.
_EXPONENT_ONE = 2.0**23
_EXPONENT_BIAS = 127


@kernel
def clip(x: Lanes, limit: float) -> Lanes:
    return minimum(maximum(x, -limit), limit)


@kernel
def log2(x: Lanes) -> Lanes:
    """Of a positive, normal number."""
    # x = 2ᵉ m      log2 m = (2 / ln 2) atanh t      t = (m − 1) / (m + 1)
    exponent = floor(to_bits(x) * (1 / _EXPONENT_ONE) + 0.5) - _EXPONENT_BIAS
    scale = from_bits((exponent + _EXPONENT_BIAS) * _EXPONENT_ONE)
    t = (x - scale) / (x + scale)
    return exponent + t * (2.88523 + 0.98353 * t * t)


@kernel
def exp2(x: Lanes) -> Lanes:
    x = clip(x, 126.0)
    whole = floor(x + 0.5)
    f = x - whole
    scale = from_bits((whole + _EXPONENT_BIAS) * _EXPONENT_ONE)
    return scale * (1 + f * (0.693127 + f * (0.240222 + f * (0.055855 + f * 0.009669))))


@kernel
def tanh(x: Lanes) -> Lanes:
    # Lambert's continued fraction, which reaches 1 just past the limit.
    x = clip(x, 4.97)
    s = x * x
    return x * (135135 + s * (17325 + s * (378 + s))) / (135135 + s * (62370 + s * (3150 + s * 28)))


@kernel
def sigmoid(x: Lanes) -> Lanes:
    return 0.5 + 0.5 * tanh(0.5 * x)
