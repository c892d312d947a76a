import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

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


def test_with_bounds_checking_an_index_out_of_range_raises(tmp_path):
    """`make bounds-check` relies on this, and the kernel cache must not hand it an unchecked build."""
    equation, inputs = np.zeros(3, np.float32), np.ones(3, np.float32)
    assert tracking.predict(equation, inputs) == 0
    program = (
        "import numpy as np; from models.numerics.tracking import predict;"
        "predict(np.zeros(2, np.float32), np.ones(3, np.float32))"
    )
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    result = subprocess.run([sys.executable, "-c", program], env=checked, capture_output=True, text=True)
    assert "IndexError" in result.stderr


def test_only_the_minor_release_of_numba_that_is_tested_may_be_installed():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    major, minor = numba.version_info.short
    assert f"numba>={major}.{minor},<{major}.{minor + 1}" in project["dependencies"]
