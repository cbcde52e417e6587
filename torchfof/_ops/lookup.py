"""Looking up int64 keys in a hash table."""

from torch import Tensor

from torchfof._ops.library import native


def lookup(queries: Tensor, keys: Tensor) -> Tensor:
    """Returns the first index of each query in `keys`, or -1, as int64 and in linear time."""
    indices: Tensor = native._find_indices(queries, keys)
    return indices
