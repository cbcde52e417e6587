"""Sums into bins that repeat bit for bit on every device."""

from torch import Tensor


def segment_sum(values: Tensor, rows: Tensor, count: int) -> Tensor:
    """[count, ...]: the sum of the `values` that have each row. It differentiates on every route.

    On CUDA, `index_add` adds atomically, in any order, and `index_put` sorts first. On the CPU it
    is the other way round.
    """
    zeros = values.new_zeros(count, *values.shape[1:])
    if values.device.type == "cpu":
        return zeros.index_add(0, rows, values)
    return zeros.index_put((rows,), values, accumulate=True)
