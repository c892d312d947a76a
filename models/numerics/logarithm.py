"""A logarithm in plain arithmetic. A loop over it uses vector instructions, which a call of `math.log` rules out.

x = 2ᵉ m,  with √½ ≤ m < √2
log x = e log 2 + 2 (s + s³/3 + s⁵/5 + …),  s = (m − 1) / (m + 1)
"""

import math

import numpy as np

from models.jit.kernel import vector_kernel

MANTISSA_BITS = 52
# The bits of √½, read as an integer.
ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@vector_kernel
def log(x: float) -> float:
    """Right to a few units in the last place, for a finite `x` of at least 1e-307. Any other gives nonsense."""
    bits = np.float64(x).view(np.int64)
    # The bits of positive floats rise with their values, and doubling a float adds one above its mantissa.
    exponent = (bits - ROOT_HALF_BITS) >> MANTISSA_BITS
    m = np.int64(bits - (exponent << MANTISSA_BITS)).view(np.float64)
    s = (m - 1) / (m + 1)
    # The series up to s¹⁹, by Horner's rule in s².
    q = s * s
    tail = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19))))
    series = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * tail))))
    return float(np.int32(exponent) * math.log(2) + 2 * s * series)
