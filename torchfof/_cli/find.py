"""`torchfof find`."""

import dataclasses
import re
from argparse import Namespace
from pathlib import Path

from torchfof._catalog.catalog import with_snapshot
from torchfof._catalog.halos import find_halos
from torchfof._cli.common import check_outputs, check_picture, device_named, print_largest
from torchfof._io.catalog_file import save_catalog
from torchfof._io.picture import draw_catalog
from torchfof._io.snapshot_file import SnapshotFile


def run(options: Namespace) -> None:
    device = device_named(options.device)
    source = SnapshotFile(options.snapshot)
    name = re.sub(r"(\.\d+)?(\.[a-z]\w*)?$", "", source.contents.inputs[0].name)
    output = options.output or Path(f"{name}_halos.hdf5")
    check_outputs([output, options.plot], source.contents.inputs)
    check_picture(options.plot)
    snapshot = source.read().to(device)
    settings: dict[str, str | float] = {"snapshot": str(options.snapshot)}
    if (length := options.linking_length) is None:
        if snapshot.spacing is None:
            raise ValueError(f"{options.snapshot} has no box; give --linking-length")
        settings["b"] = options.b or 0.2
        length = (options.b or 0.2) * snapshot.spacing
    catalog = find_halos(
        snapshot.positions,
        length,
        box_size=snapshot.box_size,
        velocities=snapshot.velocities,
        masses=snapshot.masses,
        min_members=options.min_members or 20,
    )
    catalog = dataclasses.replace(catalog, settings=catalog.settings | settings)
    catalog = with_snapshot(catalog, snapshot)
    save_catalog(catalog, output)
    print(f"Wrote {len(catalog)} haloes, found among {len(snapshot)} particles, to {output}")
    print_largest(catalog)
    if options.plot is not None:
        draw_catalog(catalog, snapshot.positions, snapshot.spacing, options.plot)
