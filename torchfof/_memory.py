"""Recognizes out-of-memory errors. The command uses this before PyTorch is imported."""

import re


def is_out_of_memory(error: BaseException) -> bool:
    """Also recognizes the plain RuntimeError that PyTorch's CPU allocator raises."""
    return (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"
        or (
            isinstance(error, RuntimeError)
            and re.search("(out of|allocate) memory|bad_alloc", str(error)) is not None
        )
    )
