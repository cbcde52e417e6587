"""Running out of memory. The command uses this before PyTorch is imported."""

import re


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch's allocator for the CPU raises a plain RuntimeError."""
    return (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"
        or (
            isinstance(error, RuntimeError)
            and re.search("(out of|allocate) memory|bad_alloc", str(error)) is not None
        )
    )
