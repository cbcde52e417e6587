"""Rows that wait in many bins, in memory or in scratch files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfof._io.atomic import naming_full_disk


class Shelf:
    def __init__(self, like: Tensor) -> None:
        self.empty = like.new_empty(0, *like.shape[1:], device="cpu")
        self.bins: dict[int, list[Tensor]] = {}

    def append(self, bin_number: int, rows: Tensor) -> None:
        self.bins.setdefault(bin_number, []).append(rows)

    def scatter(self, rows: Tensor, counts: Tensor) -> None:
        """`rows` are in the order of their bins, which get `counts` of them."""
        for bin_number, part in enumerate(rows.split(counts.tolist()) if len(rows) else ()):
            self.append(bin_number, part)

    def read(self, bin_number: int) -> Tensor:
        return torch.cat([self.empty, *self.bins.pop(bin_number, ())])


class Spill(Shelf):
    def __init__(self, folder: Path, name: str, like: Tensor) -> None:
        super().__init__(like)
        self.prefix = folder / name

    def _path(self, bin_number: int) -> Path:
        return self.prefix.with_suffix(f".{bin_number}")

    def append(self, bin_number: int, rows: Tensor) -> None:
        if len(rows):
            with (
                naming_full_disk(f"scratch files in {self.prefix.parents[1]}"),
                self._path(bin_number).open("ab") as file,
            ):
                file.write(rows.cpu().contiguous().numpy().data)

    def _load(self, path: Path, start: int = 0, count: int = -1) -> Tensor:
        dtype, row = self.empty.numpy().dtype, self.empty.shape[1:]
        values = np.fromfile(
            path, dtype, max(count * row.numel(), -1), offset=start * row.numel() * dtype.itemsize
        )
        return torch.from_numpy(values.reshape(-1, *row))

    def read(self, bin_number: int, last_time: bool = True) -> Tensor:
        if not (path := self._path(bin_number)).exists():
            return self.empty
        rows = self._load(path)
        if last_time:
            path.unlink()
        return rows

    def stream(self, bin_number: int, most: int) -> Iterator[Tensor]:
        """Up to `most` rows at a time. The bin stays."""
        if (path := self._path(bin_number)).exists():
            count = path.stat().st_size // (self.empty.shape[1:].numel() * self.empty.itemsize)
            for start in range(0, count, most):
                yield self._load(path, start, min(most, count - start))
