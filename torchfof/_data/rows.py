"""Selecting rows, and renumbering what points to them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfof._data.inputs import Array, as_tensor
from torchfof._ops.ragged import first_occurrence, gather

Rows = int | slice | Sequence[int] | Sequence[bool] | Array


def as_rows(rows: object, count: int, device: torch.device) -> Tensor:
    """Turns a slice, a mask, or one or more row numbers into int64 indices in [0, count)."""
    if isinstance(rows, slice):
        chosen = range(count)[rows]
        return chosen.start + chosen.step * torch.arange(len(chosen), device=device)
    if isinstance(rows, bool):
        raise IndexError(
            f"a mask of haloes must have shape [{count}], and is just {rows}; a column that it "
            "compares may be None, as `host` is unless the finder has satellites"
        )
    if isinstance(rows, list | range):
        listed = [row.tolist() if isinstance(row, Tensor) else row for row in rows]
        rows = np.array(listed, dtype=None if listed else np.int64)
    elif isinstance(rows, int | np.integer):
        rows = np.array(rows)
    not_numeric = isinstance(rows, np.ndarray) and rows.dtype.kind not in "biuf"
    if not_numeric or not isinstance(rows, Tensor | np.ndarray):
        raise TypeError(
            "a catalog takes one column's name, or a mask, a slice or a list or tensor of rows; "
            "of torch.where's or sort's result, give the indices alone"
        )
    index = as_tensor(rows, "rows").to(device)
    if index.dtype == torch.bool:
        if index.shape != (count,):
            raise IndexError(f"a mask of haloes must have shape [{count}], not {list(index.shape)}")
        return index.nonzero()[:, 0]
    # PyTorch takes uint8 for a mask, and NumPy for row numbers.
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.uint8:
        raise TypeError(f"rows cannot be {index.dtype}; convert them with .long() or .bool()")
    if index.dim() > 1:
        raise IndexError(f"rows must have one axis, not shape {list(index.shape)}; flatten them")
    index = index.long().reshape(-1)
    if len(outside := index[(index < -count) | (index >= count)]):
        raise IndexError(f"there is no halo {outside[0].item()} in a catalog of {count}")
    return torch.where(index < 0, index + count, index)


def renumbered(pointers: Tensor, chosen: Tensor, count: int) -> Tensor:
    """Maps references to `count` rows to their first index in `chosen`, or to -1 if dropped."""
    return gather(first_occurrence(chosen + 1, count + 1), pointers + 1)
