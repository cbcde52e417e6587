"""Writes a catalog file window by window, so that it is never in memory as a whole."""

import contextlib
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfof._data.catalog import COLUMNS, MEMBER_COLUMNS, HaloCatalog
from torchfof._domains.communicator import Communicator
from torchfof._domains.packing import Table
from torchfof._io.atomic import temporary_name
from torchfof._io.catalogs.catalog_file import write_rows
from torchfof._io.hdf5 import create_hdf5
from torchfof._ops.ragged import gather

DATASETS = {name: f"Group/{column.dataset}" for name, column in COLUMNS.items()}
DATASETS |= MEMBER_COLUMNS | {"offset": "Group/GroupOffset"}


@dataclass(frozen=True)
class Summary:
    """Of a catalog that was written."""

    head: HaloCatalog
    """Its first rows, at least."""
    halos: int
    satellites: int


class Writer:
    """Makes room in the file for the columns of `blank`, a catalog without rows, and its lists."""

    def __init__(self, file: Any, blank: HaloCatalog, count: int, halos: int, members: int) -> None:
        self.file = file
        write_rows(file, blank, count)
        for part in ("Total", "ThisFile"):
            file["Header"].attrs.update({f"Ngroups_{part}": halos, f"Nids_{part}": members})
        for name, empty in list(file["Group"].items()):
            shape, dtype, units = (halos, *empty.shape[1:]), empty.dtype, empty.attrs["units"]
            del file["Group"][name]
            file["Group"].create_dataset(name, shape, dtype).attrs["units"] = units
        for name, dataset in MEMBER_COLUMNS.items():
            if (empty := getattr(blank, name)) is not None:
                dtype = bool if empty.dtype == torch.bool else "int64"
                file.create_dataset(dataset, (members,), dtype).attrs["units"] = "1"

    def write(self, begin: int, table: Table) -> None:
        for name, values in table.items():
            self.file[DATASETS[name]][begin : begin + len(values)] = values.cpu().numpy()


def in_order(places: Tensor, begin: int, rows: Tensor) -> Tensor:
    """`places` are all those of a window, from `begin` on."""
    order = torch.empty_like(places).index_copy_(0, places - begin, torch.arange(len(places)))
    return gather(rows, order)


@contextlib.contextmanager
def writing(
    team: Communicator, path: Path, blank: HaloCatalog, count: int, halos: int, members: int
) -> Iterator[Writer | None]:
    """The first rank gets a writer. Only it needs to see the folder of `path`."""
    token = team.gather_values(secrets.token_hex(4))[0]
    try:
        if team.rank == 0:
            with create_hdf5(path, token) as file:
                yield Writer(file, blank, count, halos, members)
        else:
            yield None
        team.gather_values("written")
    finally:
        # The first rank may have been killed, and could not do this itself.
        with contextlib.suppress(OSError):
            temporary_name(path, token).unlink()
