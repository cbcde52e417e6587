"""The steps that `torchfof find` takes before and after a search, in memory or in parts."""

import functools
import os
import pkgutil
import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from torchfof._cli.common import check_outputs, check_picture, open_snapshot, print_largest
from torchfof._data.catalog import HaloCatalog
from torchfof._data.snapshot import Snapshot
from torchfof._finders.registry import FINDERS, LENGTH
from torchfof._io.catalogs.catalog_file import check_catalog_name
from torchfof._io.snapshots.reader import SnapshotFile


def open_input(options: Namespace, writes: bool = True) -> tuple[SnapshotFile, Path]:
    """Opens the snapshot and names the output, after all checks that need no search."""
    source = open_snapshot(options.snapshot, options, options.attach)
    # A symbolic link gives its own name, not its target's.
    name = Path(os.path.normpath(source.contents.inputs[0].absolute())).name
    name = re.sub(r"(\.\d{1,4})?(\.[a-z]\w*)?$", "", name)
    output = options.output or Path(f"{name}_halos.hdf5")
    if writes:
        weights = [Path(options.weights).expanduser()] if options.weights else []
        check_outputs([output, options.plot], source.contents.inputs + weights)
    check_catalog_name(output)
    check_picture(options.plot)
    return source, output


def finder_for(source: SnapshotFile, options: Namespace) -> Callable[[Snapshot], HaloCatalog]:
    """Imports the chosen finder alone, and binds the flags that were given to it."""
    finder = FINDERS[options.method]
    if LENGTH in finder.flags and options.linking_length is None and source.spacing is None:
        raise ValueError(
            f"{source.path} has no periodic box, so b has no spacing to refer to; give --box-size "
            "or --linking-length"
        )
    names = ["min_members", *(flag.keyword for flag in finder.flags)]
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    if finder.prepare is not None:
        given = pkgutil.resolve_name(finder.prepare)(**given)
    if options.properties:
        from torchfof._finders.spheres import cosmic_threshold

        cosmic_threshold(source.read(0, 0), "m200b")  # raises now if the snapshot lacks something
    return functools.partial(pkgutil.resolve_name(finder.function), **given)


def _describe_linking(catalog: HaloCatalog) -> str:
    """Describes the linking from the catalog's settings, so that it prints what was stored."""
    settings = catalog.settings
    unit = f" {catalog.units.length}" if catalog.units else ""
    length = f"a length of {settings['linking_length']:.6g}{unit}"
    if "spacing" not in settings:
        return f"Linked at {length}; without a periodic box there is no spacing, and no b"
    return (
        f"Linked at b = {settings['b']:.6g}, {length}; the spacing of "
        f"{settings['spacing']:.6g}{unit} is from {settings['spacing_from']}"
    )


def report(head: HaloCatalog, halos: int, satellites: int, count: int, output: Path) -> None:
    """Prints the summary of a catalog, of which `head` holds at least the first rows."""
    print(_describe_linking(head))
    print(f"Wrote {halos} haloes, found among {count} particles, to {output}")
    if FINDERS[str(head.settings["method"])].weighted:
        print(f"Count each with its weight; the weights add up to {head.weight.sum():.1f}")
    if "host" in head:
        print(f"{satellites} of them are satellites")
    print_largest(head)
