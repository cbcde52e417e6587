"""A fast stable sort for small integer keys."""

import torch
from torch import Tensor

from torchfof._ops.ragged import gather


def radix_argsort(keys: Tensor, count: int) -> Tensor:
    """The stable argsort of integers in [0, count), by NumPy's radix sort where it can be used."""
    # Under torch.func, no tensor has data for NumPy to see.
    if not keys.is_cpu or torch._C._are_functorch_transforms_active():
        return keys.argsort(stable=True)
    digits = keys.to(torch.uint8 if count <= 256 else torch.uint16)
    order = torch.from_numpy(digits.numpy().argsort(kind="stable"))
    if count <= 1 << 16:
        return order
    return gather(order, radix_argsort(gather(keys, order) >> 16, (count >> 16) + 1))
