"""Files that are easily mistaken for snapshots, and what to give in their place."""

import re
from collections.abc import Iterable
from pathlib import Path

CONVERT = "save the particles as .npy, CSV or GADGET's HDF5"
HALO_LIST = (
    "give the snapshot. load_catalog reads ROCKSTAR's lists; to link the haloes themselves, save "
    "only their x, y and z"
)
# Maps the first bytes of a file to what it is, and to advice for the user.
SIGNATURES = {
    rb"PK\x03\x04|\x80[\x02-\x05]|\xd0\xcf\x11\xe0": ("an archive, workbook or pickle", CONVERT),
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar": ("compressed or an archive", "unpack it"),
    rb"#ASDF": ("an ASDF file", CONVERT),
    rb"PAR1|ARROW1": ("a Parquet or Arrow table", CONVERT),
    rb"HACC01[LB]": ("a GenericIO file", CONVERT),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", CONVERT),
    rb"# SDF": ("an SDF file", CONVERT),
    rb"# vtk DataFile|ply\r?\n": ("a VTK or PLY file", CONVERT),
    rb"\s*<[?!]?[A-Za-z]": ("XML or a web page", "download the snapshot again, or " + CONVERT),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch its content with git lfs pull"),
    rb"\s*ncpu\s*=": ("the info file of a RAMSES output", "name the folder that holds it"),
    rb"\xd0\xd0\xc0\xc0\xce\xda\xde\xfa": (
        "ROCKSTAR's halo catalog, for load_catalog",
        "give the snapshot",
    ),
}
# The `bare_name` of halo columns in ROCKSTAR, consistent-trees, AHF, GADGET and torchfof.
HALO_COLUMNS = re.compile(
    r"(halo|group|subhalo)?([mr](vir|\d00[bcm]?|halo)|vmax|descid|nump|npart|numsubstruct|hosthalo"
    r"|upid|rmsradius|velocitydispersion|veldisp)|group(len|mass)"
)


def refuse_by_signature(path: Path, start: bytes) -> None:
    for signature, (kind, advice) in SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            raise ValueError(f"{path} is {kind}; {advice}")


def refuse_halo_list(path: Path, bare_names: Iterable[str]) -> None:
    if len(found := [name for name in bare_names if HALO_COLUMNS.fullmatch(name)]) > 1:
        raise ValueError(f"{path} is a halo list, with {found[0]} and {found[1]}; {HALO_LIST}")
