"""Scratch files of rows, one for each of many bins."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfof._io.atomic import naming_full_disk


class Spill:
    def __init__(self, folder: Path, name: str, like: Tensor) -> None:
        self.prefix, self.empty = (
            folder / name,
            like.new_empty(0, *like.shape[1:], device="cpu").numpy(),
        )

    def _path(self, bin_number: int) -> Path:
        return self.prefix.with_suffix(f".{bin_number}")

    def append(self, bin_number: int, rows: Tensor) -> None:
        if len(rows):
            with (
                naming_full_disk(f"scratch files in {self.prefix.parents[1]}"),
                self._path(bin_number).open("ab") as file,
            ):
                file.write(rows.cpu().contiguous().numpy().data)

    def scatter(self, rows: Tensor, counts: Tensor) -> None:
        """`rows` are in the order of their bins, which get `counts` of them."""
        for bin_number, part in enumerate(rows.split(counts.tolist())):
            self.append(bin_number, part)

    def read(self, bin_number: int, last_time: bool = True) -> Tensor:
        if not (path := self._path(bin_number)).exists():
            return torch.from_numpy(self.empty)
        rows = np.fromfile(path, self.empty.dtype).reshape(-1, *self.empty.shape[1:])
        if last_time:
            path.unlink()
        return torch.from_numpy(rows)
