"""Linear equations whose matrix is given by its lower Cholesky factor L. NumPy has no solver for them.

The solution replaces the right side, `x`.
"""

from models.arrays import Floats
from models.jit.kernel import borrowing, vector_kernel


@borrowing
@vector_kernel
def solve_lower(factor: Floats, x: Floats) -> None:
    """x ← L⁻¹ x, by forward substitution."""
    for i in range(len(x)):
        row = factor[i]
        known = 0.0
        for j in range(i):
            known += row[j] * x[j]
        x[i] = (x[i] - known) / row[i]


@borrowing
@vector_kernel
def solve_factored(factor: Floats, x: Floats) -> None:
    """x ← (L Lᵀ)⁻¹ x, by forward and then back substitution."""
    solve_lower(factor, x)
    for i in range(len(x) - 1, -1, -1):
        row = factor[i]
        solved = x[i] / row[i]
        x[i] = solved
        for j in range(i):
            x[j] -= row[j] * solved
