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
    """What the command prints about a catalog that it has written."""

    head: HaloCatalog
    """The catalog's first rows, or all of them."""
    halos: int
    satellites: int


class Writer:
    """Creates full-length datasets for the columns and member lists of `empty_catalog`."""

    def __init__(
        self, file: Any, empty_catalog: HaloCatalog, count: int, halos: int, members: int
    ) -> None:
        self.file = file
        write_rows(file, empty_catalog, count)
        for part in ("Total", "ThisFile"):
            file["Header"].attrs.update({f"Ngroups_{part}": halos, f"Nids_{part}": members})
        for name, empty in list(file["Group"].items()):
            shape, dtype, units = (halos, *empty.shape[1:]), empty.dtype, empty.attrs["units"]
            del file["Group"][name]
            file["Group"].create_dataset(name, shape, dtype).attrs["units"] = units
        for name, dataset in MEMBER_COLUMNS.items():
            if (empty := getattr(empty_catalog, name)) is not None:
                dtype = bool if empty.dtype == torch.bool else "int64"
                file.create_dataset(dataset, (members,), dtype).attrs["units"] = "1"

    def write(self, begin: int, table: Table) -> None:
        for name, values in table.items():
            self.file[DATASETS[name]][begin : begin + len(values)] = values.cpu().numpy()


def in_order(slots: Tensor, begin: int, rows: Tensor) -> Tensor:
    """Sorts rows by their `slots`, which are a permutation of a window that starts at `begin`."""
    order = torch.empty_like(slots).index_copy_(0, slots - begin, torch.arange(len(slots)))
    return gather(rows, order)


@contextlib.contextmanager
def writing(
    comm: Communicator, path: Path, empty_catalog: HaloCatalog, count: int, halos: int, members: int
) -> Iterator[Writer | None]:
    """Gives the first rank a writer, and the others None. They need not see the folder."""
    token = comm.all_gather_values(secrets.token_hex(4))[0]
    try:
        if comm.rank == 0:
            with create_hdf5(path, token) as file:
                yield Writer(file, empty_catalog, count, halos, members)
        else:
            yield None
        comm.all_gather_values("written")
    finally:
        # The first rank may have been killed, and could not do this itself.
        with contextlib.suppress(OSError):
            temporary_name(path, token).unlink()
