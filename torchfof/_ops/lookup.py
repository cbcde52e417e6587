"""Looking up int64 keys in a hash table."""

from torch import Tensor

from torchfof._ops.library import native


def lookup(sought: Tensor, keys: Tensor) -> Tensor:
    """int64 like `sought`: the first place of each in `keys`, or -1. The time is linear."""
    places: Tensor = native._places(sought, keys)
    return places
