"""The datasets of a GADGET-4 or AREPO catalog, joined over its pieces."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._io.catalogs.foreign import starts_of
from torchfof._io.hdf5 import attributes, open_hdf5
from torchfof._io.pieces import all_pieces
from torchfof._io.snapshots.formats.gadget_hdf5 import merged_header
from torchfof._io.snapshots.formats.hdf5_columns import check_stored, hdf5_column

VECTORS = ("Pos", "CM", "Vel", "Spin")


class SubfindTables:
    """The datasets of all pieces. A piece leaves out a table of which it has no rows."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_hdf5(path) as file:
            self.header = first = merged_header(path, file)
            self.is_arepo = "Nsubhalos_Total" not in first
            self.pieces = all_pieces(path, int(first["NumFiles"]))
        tables = {"Group": "Ngroups", "Subhalo": "Nsubgroups" if self.is_arepo else "Nsubhalos"}
        self.counts: dict[str, list[int]] = {"Group": [], "Subhalo": [], "IDs": []}
        self.names: set[str] = set()
        for piece in self.pieces:
            with open_hdf5(piece) as file:
                header = attributes(file, "Header")
                if any(header[key] != first[key] for key in ("Time", "BoxSize", "Ngroups_Total")):
                    raise ValueError(f"{piece} belongs to another catalog than {path.name}")
                for table, counted in tables.items():
                    self.counts[table].append(int(header.get(f"{counted}_ThisFile", 0)))
                    self.names |= set(file.get(table, ()))
                self.counts["IDs"].append(len(file.get("IDs/ID", ())))
        for table, counted in tables.items():
            if (found := sum(self.counts[table])) != (total := first.get(f"{counted}_Total", 0)):
                raise ValueError(
                    f"{path}: the header claims {total} rows of {table}, but its files hold "
                    f"{found}; copy them again"
                )
        if sum(self.counts["Group"]):
            self.has_subhalos = "GroupNsubs" in self.names or any(self.counts["Subhalo"])
        elif first["Config"]:
            self.has_subhalos = "SUBFIND" in first["Config"] or "subhalo" in path.name
        else:  # only a run without SUBFIND names its files so
            self.has_subhalos = "fof_tab" not in path.name

    def read(self, table: str, name: str) -> NDArray[Any]:
        parts = []
        for piece, count in zip(self.pieces, self.counts[table], strict=True):
            if count:
                with open_hdf5(piece) as file:
                    dataset = file[table][name if table == "IDs" else table + name]
                    if len(dataset) != count or (name in VECTORS and dataset.shape[1:] != (3,)):
                        raise ValueError(f"{piece} is damaged: {dataset.name} has the wrong shape")
                    check_stored(piece, dataset)
                    parts.append(hdf5_column(piece, dataset).read(0, count))
        if parts:
            values = np.concatenate(parts)
            return values.astype(np.int64) if values.dtype.kind in "iu" else values
        if (table, name) == ("Subhalo", "LenType"):  # as many types as the groups have
            return self.read("Group", name)[:0]
        shape = (0, 3) if name in VECTORS else (0, 2) if name == "LenType" else (0,)
        return np.zeros(shape, np.int64 if name in ("Len", "LenType", "Nsubs") else np.float32)

    def groups_of_subhalos(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Returns each subhalo's group, and the row of that group's central subhalo."""
        counts = self.read("Group", "Nsubs")
        if (counts < 0).any() or counts.sum() != sum(self.counts["Subhalo"]):
            raise ValueError(f"{self.path} is damaged: GroupNsubs does not count its subhaloes")
        group = np.arange(len(counts)).repeat(counts)
        central = starts_of(counts)[group]
        implied = {"GrNr": group, "GroupNr": group, "RankInGr": np.arange(len(group)) - central}
        for name, values in implied.items():
            if f"Subhalo{name}" in self.names and (self.read("Subhalo", name) != values).any():
                raise ValueError(
                    f"{self.path}: by Subhalo{name}, its subhaloes are not in the order of their "
                    "groups, so their hosts are not known; load the files as they were written"
                )
        return group, central
