"""`torchfof export`: converts a catalog into the formats of other tools."""

from argparse import Namespace

from torchfof._cli.common import check_outputs
from torchfof._io.catalogs.exports import WITH_MEMBERS, export_catalog
from torchfof._io.catalogs.load import load_catalog


def run(options: Namespace) -> None:
    check_outputs(options.outputs, [options.catalog])
    members = any(output.suffix.lower() in WITH_MEMBERS for output in options.outputs)
    catalog = load_catalog(options.catalog, members=members)
    for output in options.outputs:
        export_catalog(catalog, output)
        print(f"Wrote {len(catalog)} haloes to {output}")
