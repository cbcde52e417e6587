"""Tables packed into rows of bytes, so that all columns are sorted, sent or stored at once."""

import numpy as np
import torch
from torch import Tensor

Table = dict[str, Tensor]


class Layout:
    """Packs tables with the columns of `like` into records: uint8 [N, bytes], on the CPU."""

    def __init__(self, like: Table) -> None:
        self.like = {name: values[:0].cpu().numpy().copy() for name, values in like.items()}
        # NumPy copies a vector far faster as one opaque item.
        sizes = {name: x.itemsize * int(np.prod(x.shape[1:])) for name, x in self.like.items()}
        self.dtype = np.dtype([(name, f"V{size}") for name, size in sizes.items()])

    def empty(self, count: int = 0) -> Tensor:
        return torch.empty(count, self.dtype.itemsize, dtype=torch.uint8)

    def _fields(self, records: Tensor) -> "np.ndarray[tuple[int, ...], np.dtype[np.void]]":
        return records.numpy().reshape(-1).view(self.dtype)

    def pack(self, table: Table) -> Tensor:
        records = self.empty(len(next(iter(table.values()))))
        for name in self.like:
            values = table[name].cpu().numpy().ravel()
            self._fields(records)[name] = values.view(self.dtype[name])
        return records

    def column(self, records: Tensor, name: str) -> Tensor:
        like, values = self.like[name], self._fields(records)[name].copy()
        return torch.from_numpy(values.view(like.dtype).reshape(-1, *like.shape[1:]))

    def unpack(self, records: Tensor) -> Table:
        return {name: self.column(records, name) for name in self.like}
