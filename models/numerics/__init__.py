"""Numerical methods that the models share, and that know nothing of load.

- `autoregression` makes stationary autoregressions from partial autocorrelations.
- `bfgs` minimises a function of a few parameters within bounds.
- `logarithm` is a logarithm that a loop can vectorise.
- `tracking` updates the coefficients of a regression with each observation.
- `triangular` solves equations with a Cholesky factor.

SciPy has some of these, but takes half a second to import.
"""
