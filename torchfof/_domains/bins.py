"""Numbered bins of rows, in memory or in scratch files. Reading a bin empties it by default."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfof._io.atomic import naming_full_disk


class MemoryBins:
    def __init__(self, example_rows: Tensor) -> None:
        self.empty = example_rows.new_empty(0, *example_rows.shape[1:], device="cpu")
        self.bins: dict[int, list[Tensor]] = {}

    def append(self, bin_number: int, rows: Tensor) -> None:
        self.bins.setdefault(bin_number, []).append(rows)

    def scatter(self, rows: Tensor, counts: Tensor) -> None:
        """Appends rows that are sorted by bin. `counts` says how many go into each."""
        for bin_number, part in enumerate(rows.split(counts.tolist()) if len(rows) else ()):
            self.append(bin_number, part)

    def read(self, bin_number: int) -> Tensor:
        return torch.cat([self.empty, *self.bins.pop(bin_number, ())])


class DiskBins(MemoryBins):
    def __init__(self, folder: Path, name: str, example_rows: Tensor) -> None:
        super().__init__(example_rows)
        self.path_prefix = folder / name

    def _path(self, bin_number: int) -> Path:
        return self.path_prefix.with_suffix(f".{bin_number}")

    def append(self, bin_number: int, rows: Tensor) -> None:
        if len(rows):
            with (
                naming_full_disk(f"scratch files in {self.path_prefix.parents[1]}"),
                self._path(bin_number).open("ab") as file,
            ):
                file.write(rows.cpu().contiguous().numpy().data)

    def _load(self, path: Path, start: int = 0, count: int = -1) -> Tensor:
        dtype, row_shape = self.empty.numpy().dtype, self.empty.shape[1:]
        offset = start * row_shape.numel() * dtype.itemsize
        values = np.fromfile(path, dtype, max(count * row_shape.numel(), -1), offset=offset)
        return torch.from_numpy(values.reshape(-1, *row_shape))

    def read(self, bin_number: int, remove: bool = True) -> Tensor:
        if not (path := self._path(bin_number)).exists():
            return self.empty
        rows = self._load(path)
        if remove:
            path.unlink()
        return rows

    def stream(self, bin_number: int, chunk_rows: int) -> Iterator[Tensor]:
        """Yields a bin's rows in chunks, without emptying it."""
        if (path := self._path(bin_number)).exists():
            count = path.stat().st_size // (self.empty.shape[1:].numel() * self.empty.itemsize)
            for start in range(0, count, chunk_rows):
                yield self._load(path, start, min(chunk_rows, count - start))
