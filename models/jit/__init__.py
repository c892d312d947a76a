"""Compiles the models' inner loops with Numba. A function that is compiled so is called a kernel.

- `kernel` has the decorators, which are all that a model needs.
- `cache` keeps compiled kernels on disk, so that a process starts without compiling.
- `fingerprint` tells the cache when a kernel has changed.
"""
