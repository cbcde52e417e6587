"""Exact, fast, differentiable friends-of-friends halo finding for PyTorch."""

from torchfof._startup import running_as_command
from torchfof._version import __version__

# The command imports what it needs once its arguments are parsed, so that --help answers at once.
if not running_as_command():
    from torchfof._catalog.catalog import HaloCatalog
    from torchfof._catalog.halos import find_halos, fof, linking_length_from_b
    from torchfof._catalog.overdensity import find_halos_so
    from torchfof._catalog.snapshot import Cosmology, Snapshot, Units
    from torchfof._catalog.subhalos import find_subhalos
    from torchfof._io.catalog_file import load_catalog, save_catalog
    from torchfof._io.sample import sample_snapshot
    from torchfof._io.snapshot_file import read_snapshot
    from torchfof._ops.library import build_info

__all__ = [
    "Cosmology",
    "HaloCatalog",
    "Snapshot",
    "Units",
    "__version__",
    "build_info",
    "find_halos",
    "find_halos_so",
    "find_subhalos",
    "fof",
    "linking_length_from_b",
    "load_catalog",
    "read_snapshot",
    "sample_snapshot",
    "save_catalog",
]
