"""Recognizes a snapshot's format by its content."""

from pathlib import Path

from torchfof._io.contents import Contents
from torchfof._io.formats import gadget_hdf5
from torchfof._io.pieces import first_file


def read_contents(path: Path) -> Contents:
    return gadget_hdf5.read_contents(first_file(path))
