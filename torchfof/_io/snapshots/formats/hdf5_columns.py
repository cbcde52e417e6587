"""HDF5 datasets as columns, checked for everything that HDF5 would silently read as zeros."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._extras import import_extra
from torchfof._io.hdf5 import open_hdf5
from torchfof._io.snapshots.contents import ColumnReader


def _load_filters(path: Path, dataset: Any) -> None:
    import h5py

    properties = dataset.id.get_create_plist()
    for number in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(number)
        if not h5py.h5z.filter_avail(code):
            import_extra(
                "hdf5plugin", "formats", f"{path} is compressed with a plug-in, and reading it"
            )
            if not h5py.h5z.filter_avail(code):
                raise ValueError(f"{path} needs HDF5 filter {code} ({name!r}); install its plug-in")


def _beside_its_sources(path: Path, dataset: Any) -> Path:
    """Returns the name by which to open a file so that HDF5 finds its virtual sources.

    They lie beside a symbolic link if they were all linked to, and else beside its target.
    """
    if not (dataset.is_virtual and path.is_symlink()):
        return path
    names = {source.file_name for source in dataset.virtual_sources()}
    return max((path, path.resolve()), key=lambda p: sum((p.parent / n).is_file() for n in names))


def _check_virtual(path: Path, dataset: Any) -> list[Path]:
    path, pieces, mapped = _beside_its_sources(path, dataset), [], 0
    for source in dataset.virtual_sources():
        piece = path if source.file_name == "." else path.parent / source.file_name
        if not piece.is_file():
            raise FileNotFoundError(f"{piece} is missing: {path.name} only points to it; copy it")
        size = source.vspace.get_select_npoints()
        with open_hdf5(piece) as file:
            if source.dset_name not in file or file[source.dset_name].size < size:
                raise ValueError(f"{piece} lacks data that {path.name} points to; copy it again")
            if not file[source.dset_name].is_virtual:
                check_stored(piece, file[source.dset_name])
        pieces.append(piece)
        mapped += size
    if mapped < dataset.size:
        raise ValueError(f"{path} points to only part of {dataset.name}; read its pieces instead")
    return pieces


def check_stored(path: Path, dataset: Any) -> list[Path]:
    """Raises unless every value can be read. Returns the other files that hold them."""
    if dataset.is_virtual:
        return _check_virtual(path, dataset)
    if dataset.chunks is None:
        complete = dataset.id.get_storage_size() >= dataset.size * dataset.id.get_type().get_size()
    else:
        spans = zip(dataset.shape, dataset.chunks, strict=True)
        chunk_count = math.prod(-(-size // step) for size, step in spans)
        complete = dataset.id.get_num_chunks() >= chunk_count
    if not complete:
        raise ValueError(f"{path} is incomplete: {dataset.name} was never written in full")
    _load_filters(path, dataset)
    return []


def hdf5_column(path: Path, dataset: Any) -> ColumnReader:
    import h5py

    stored = dataset.id.get_type()
    if stored.get_class() == h5py.h5t.INTEGER and stored.get_size() not in (1, 2, 4, 8):
        dtype = np.dtype(np.uint64)  # 48-bit IDs, for which NumPy has no type
    elif (dtype := dataset.dtype.newbyteorder("=")).kind not in "iuf":
        raise ValueError(f"{path}: {dataset.name} holds {dtype}, not numbers")
    path, name, row_shape = _beside_its_sources(path, dataset), dataset.name, dataset.shape[1:]

    def read(start: int, stop: int) -> NDArray[Any]:
        values = np.empty((stop - start, *row_shape), dtype)
        with open_hdf5(path) as file:
            handle = file[name].id
            space = handle.get_space()
            space.select_hyperslab((start, *(0 for _ in row_shape)), values.shape)
            handle.read(h5py.h5s.create_simple(values.shape), space, values)
        return values

    return ColumnReader(dtype, read, dataset.chunks[0] if dataset.chunks else 1)
