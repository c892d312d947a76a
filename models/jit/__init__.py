"""Numba, as the models use it. They need only the decorators in `kernel`."""
