"""`torchfof export`."""

from argparse import Namespace

from torchfof._cli.common import check_outputs
from torchfof._io.catalog_file import load_catalog
from torchfof._io.exports import export_catalog


def run(options: Namespace) -> None:
    check_outputs(options.outputs, [options.catalog])
    members = any(output.suffix.lower() in (".hdf5", ".grp") for output in options.outputs)
    catalog = load_catalog(options.catalog, members=members)
    for output in options.outputs:
        export_catalog(catalog, output)
        print(f"Wrote {len(catalog)} haloes to {output}")
