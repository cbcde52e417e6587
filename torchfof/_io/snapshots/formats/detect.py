"""Recognizes a snapshot's format by its content."""

from pathlib import Path

from torchfof._io.hdf5 import is_hdf5
from torchfof._io.pieces import first_file, leading_bytes
from torchfof._io.snapshots.contents import Contents
from torchfof._io.snapshots.formats import (
    bigfile_folder,
    gadget_binary,
    gadget_hdf5,
    saved,
    tables,
    through_pynbody,
)
from torchfof._io.snapshots.formats.other_kinds import refuse_by_signature
from torchfof._io.snapshots.formats.text import encoding_of


def read_contents(path: Path) -> Contents:
    if path.is_dir() and bigfile_folder.header_block(path):
        return bigfile_folder.read_contents(path)
    if path.is_dir() and any(path.glob("info_*.txt")):  # RAMSES
        return through_pynbody.read_contents(path, is_tipsy=False)
    path = first_file(path)
    if not (start := leading_bytes(path)):
        raise ValueError(f"{path} is empty; copy it again")
    if is_hdf5(path):
        return (saved.read_contents if saved.is_saved(path) else gadget_hdf5.read_contents)(path)
    if start.startswith(b"\x93NUMPY"):
        return tables.read_npy(path)
    if start.startswith(b"SIMPLE  ="):
        return tables.read_fits(path)
    # Tipsy begins with the time, whose bytes can spell any signature or byte-order mark.
    counts, is_gadget = through_pynbody.tipsy_counts(start), gadget_binary.byte_order(start)
    if counts is not None and (not is_gadget or through_pynbody.has_tipsy_size(path, counts)):
        through_pynbody.check_tipsy(path, counts)
        return through_pynbody.read_contents(path, is_tipsy=True)
    refuse_by_signature(path, start)
    if encoding_of(start) is not None:
        return tables.read_text(path)
    if is_gadget:
        return gadget_binary.read_contents(path)
    return through_pynbody.read_contents(path, is_tipsy=False)
