import re

import numba
import numpy as np

from models.numerics import tracking


def test_a_kernel_shares_no_callee_with_others():
    """Otherwise a forecast would depend on the order in which kernels were compiled or loaded."""
    caller = numba.njit(tracking.track.py_func)
    caller(np.zeros(tracking.width(3), np.float32), np.ones(3, np.float32), 1.0, 100.0, 1.0, 0.0)
    [code] = caller.inspect_llvm().values()
    assert "_ZN6models" in code
    assert not re.findall(r"define linkonce_odr .*@_ZN6models\w+", code)
