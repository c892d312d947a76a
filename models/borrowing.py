"""Kernels that only borrow their arrays."""

from models.kernel import Function


def borrowing(compiled: Function) -> Function:
    """Put above `kernel` or `vector_kernel`, to compile without counting references to arrays.

    Each count is an atomic operation, and in a small kernel they cost more than the arithmetic. Neither the kernel nor
    any that it calls may allocate or return an array, since Numba hands the option down to those not yet compiled.
    """
    # With NUMBA_DISABLE_JIT, it is a plain function.
    if options := getattr(compiled, "targetoptions", None):
        options["_nrt"] = False
    return compiled


def allocating(compiled: Function) -> Function:
    """Put above a kernel that allocates for its own use, so that borrowing kernels may call it all the same."""
    if options := getattr(compiled, "targetoptions", None):
        options["_nrt"] = True
    return compiled
