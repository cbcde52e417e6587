"""`torchfof find`."""

import dataclasses
import re
from argparse import Namespace
from pathlib import Path

from torchfof._catalog.catalog import HaloCatalog, with_snapshot
from torchfof._catalog.halos import find_halos
from torchfof._catalog.overdensity import find_halos_so
from torchfof._catalog.snapshot import Snapshot
from torchfof._cli.common import check_outputs, check_picture, device_named, print_largest
from torchfof._io.catalog_file import save_catalog
from torchfof._io.picture import draw_catalog
from torchfof._io.snapshot_file import SnapshotFile

# The methods that each flag applies to.
FLAGS = {"b": ["fof"], "linking_length": ["fof"], "definition": ["so"], "no_unbind": ["so"]}


def _check_flags(options: Namespace) -> None:
    for name, methods in FLAGS.items():
        if getattr(options, name) is not None and options.method not in methods:
            flag = "-b" if name == "b" else "--" + name.replace("_", "-")
            raise ValueError(
                f"{flag} goes with --method {' or '.join(methods)}; add that or drop it"
            )


def _with_settings(catalog: HaloCatalog, **settings: str | float) -> HaloCatalog:
    return dataclasses.replace(catalog, settings=catalog.settings | settings)


def _find_fof(snapshot: Snapshot, options: Namespace) -> HaloCatalog:
    settings = {}
    if (length := options.linking_length) is None:
        if snapshot.spacing is None:
            raise ValueError(f"{options.snapshot} has no box; give --linking-length")
        settings["b"] = options.b or 0.2
        length = settings["b"] * snapshot.spacing
    catalog = find_halos(
        snapshot.positions,
        length,
        box_size=snapshot.box_size,
        velocities=snapshot.velocities,
        masses=snapshot.masses,
        min_members=options.min_members or 20,
    )
    return _with_settings(with_snapshot(catalog, snapshot), **settings)


def _find_so(snapshot: Snapshot, options: Namespace) -> HaloCatalog:
    return find_halos_so(
        snapshot,
        definition=options.definition or "m200b",
        min_members=options.min_members or 25,
        unbind=not options.no_unbind,
    )


def run(options: Namespace) -> None:
    _check_flags(options)
    device = device_named(options.device)
    source = SnapshotFile(options.snapshot)
    name = re.sub(r"(\.\d+)?(\.[a-z]\w*)?$", "", source.contents.inputs[0].name)
    output = options.output or Path(f"{name}_halos.hdf5")
    check_outputs([output, options.plot], source.contents.inputs)
    check_picture(options.plot)
    snapshot = source.read().to(device)
    catalog = {"fof": _find_fof, "so": _find_so}[options.method](snapshot, options)
    save_catalog(_with_settings(catalog, snapshot=str(options.snapshot)), output)
    print(f"Wrote {len(catalog)} haloes, found among {len(snapshot)} particles, to {output}")
    print_largest(catalog)
    if options.plot is not None:
        draw_catalog(catalog, snapshot.positions, snapshot.spacing, options.plot)
