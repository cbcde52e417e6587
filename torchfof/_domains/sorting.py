"""Sorting by small keys."""

import torch
from torch import Tensor

from torchfof._ops.ragged import gather


def order_of(keys: Tensor, count: int) -> Tensor:
    """The stable argsort of integers in [0, count). NumPy's is several times faster."""
    # Under torch.func, no tensor has data for NumPy to see.
    if not keys.is_cpu or torch._C._are_functorch_transforms_active():
        return keys.argsort(stable=True)
    digits = keys.to(torch.uint8 if count <= 256 else torch.uint16)
    order = torch.from_numpy(digits.numpy().argsort(kind="stable"))
    if count <= 1 << 16:
        return order
    return gather(order, order_of(gather(keys, order) >> 16, (count >> 16) + 1))
