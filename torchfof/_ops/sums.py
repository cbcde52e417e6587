"""Sums into bins that repeat bit for bit on every device."""

from torch import Tensor


def segment_sum(values: Tensor, segment_ids: Tensor, count: int) -> Tensor:
    """Sums `values` into `count` bins along the first axis. It supports every transform.

    On CUDA, `index_add` adds atomically, in any order, and `index_put` sorts first. On the CPU it
    is the other way round.
    """
    zeros = values.new_zeros(count, *values.shape[1:])
    if values.device.type == "cpu":
        return zeros.index_add(0, segment_ids, values)
    return zeros.index_put((segment_ids,), values, accumulate=True)
