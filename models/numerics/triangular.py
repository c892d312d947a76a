"""Equations with a Cholesky factor. NumPy has no solver for them, and SciPy takes half a second to import."""

from models.arrays import Floats
from models.jit.kernel import borrowing, vector_kernel


@borrowing
@vector_kernel
def solve_lower(factor: Floats, x: Floats) -> None:
    """x ← L⁻¹ x."""
    for i in range(len(x)):
        row, known = factor[i], 0.0
        for j in range(i):
            known += row[j] * x[j]
        x[i] = (x[i] - known) / row[i]


@borrowing
@vector_kernel
def solve_factored(factor: Floats, x: Floats) -> None:
    """x ← (L Lᵀ)⁻¹ x."""
    solve_lower(factor, x)
    for i in range(len(x) - 1, -1, -1):
        row = factor[i]
        x[i] = found = x[i] / row[i]
        for j in range(i):
            x[j] -= row[j] * found
