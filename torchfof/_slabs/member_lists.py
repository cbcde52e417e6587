"""Writes a catalog file whose member lists are never in memory as a whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._io.catalog_file import MEMBER_LISTS, write_rows
from torchfof._io.hdf5 import create_hdf5
from torchfof._ops.lists import offsets_of, pick


def entries_of(labels: Tensor, start: int, ids: Tensor | None, next_place: Tensor) -> Tensor:
    """For the members in a run of the snapshot from `start` on: place in the lists, index, ID.

    The result is [M, 2 or 3], ascending. `next_place` is where each halo's list goes on.
    """
    members = (labels >= 0).nonzero()[:, 0]
    rows, order = pick(labels, members).sort(stable=True)
    members = pick(members, order)
    shift = next_place - offsets_of(rows.bincount(minlength=len(next_place)))[:-1]
    places = pick(shift, rows) + torch.arange(len(rows), device=rows.device)
    return torch.stack([places, members + start, *([] if ids is None else [pick(ids, members)])], 1)


class MemberWriter:
    def __init__(self, file: Any, total: int, has_ids: bool) -> None:
        names = list(MEMBER_LISTS.values())[: 1 + has_ids]
        self.datasets = [file.create_dataset(name, (total,), np.int64) for name in names]
        for dataset in self.datasets:
            dataset.attrs["units"] = "1"

    def write(self, begin: int, entries: Tensor) -> None:
        """All entries of one window of the lists, in any order."""
        places = entries[:, 0] - begin
        for column, dataset in enumerate(self.datasets, 1):
            ordered = torch.empty_like(places).index_copy_(0, places, entries[:, column])
            dataset[begin : begin + len(places)] = ordered.cpu().numpy()


@contextmanager
def member_writer(
    path: Path, catalog: HaloCatalog, count: int, has_ids: bool, token: str | None = None
) -> Iterator[MemberWriter]:
    with create_hdf5(path, token) as file:
        write_rows(file, catalog, count)
        yield MemberWriter(file, int(catalog.size.sum()), has_ids)
