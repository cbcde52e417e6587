"""`torchfof find`."""

import dataclasses
import os
import re
import sys
import warnings
from argparse import Namespace
from pathlib import Path

import torch
import torch.distributed as dist

from torchfof._classifier.classifier import Classifier
from torchfof._classifier.pipeline import find_halos_cnn
from torchfof._cli.common import (
    check_outputs,
    check_picture,
    classifier_for,
    device_named,
    open_snapshot,
    print_largest,
)
from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.snapshot import Snapshot
from torchfof._finders.friends import find_halos
from torchfof._finders.overdensity import find_halos_so
from torchfof._io.catalog_file import check_catalog_name, save_catalog
from torchfof._io.picture import draw_catalog
from torchfof._io.progress import progress_bar
from torchfof._io.snapshot_file import SnapshotFile
from torchfof._slabs.from_disk import find_from_disk
from torchfof._slabs.parallel_file import find_in_parallel
from torchfof._slabs.team import Team

# The methods that each flag applies to.
FLAGS = {
    "-b": ["fof", "cnn"],
    "--linking-length": ["fof"],
    "--attach": ["fof"],
    "--memory": ["fof"],
    "--definition": ["so", "cnn"],
    "--no-unbind": ["so"],
    "--weights": ["cnn"],
}


def _check_flags(options: Namespace, ranks: int) -> None:
    for flag, methods in FLAGS.items():
        if getattr(options, flag.strip("-").replace("-", "_")) and options.method not in methods:
            raise ValueError(
                f"{flag} goes with --method {' or '.join(methods)}; add that or drop it"
            )
    if ranks > 1 and (options.method != "fof" or options.memory):
        raise ValueError(
            "several ranks run --method fof only, and without --memory; use one process"
        )
    if (ranks > 1 or options.memory) and (options.plot or options.attach):
        raise ValueError("--plot and --attach need the whole snapshot in one process's memory")


def _prepare(options: Namespace) -> tuple[SnapshotFile, Path]:
    """Everything that can be checked before the work starts."""
    source = open_snapshot(options.snapshot, options, options.attach)
    name = re.sub(r"(\.\d{1,4})?(\.[a-z]\w*)?$", "", source.contents.inputs[0].resolve().name)
    output = options.output or Path(f"{name}_halos.hdf5")
    weights = [Path(options.weights)] if options.weights else []
    check_outputs([output, options.plot], source.contents.inputs + weights)
    check_catalog_name(output)
    check_picture(options.plot)
    return source, output


def _fof_search(source: SnapshotFile, options: Namespace) -> tuple[float, int, dict[str, Setting]]:
    least = options.min_members or 20
    if options.linking_length is not None:
        return options.linking_length, least, {}
    if source.spacing is None:
        raise ValueError(
            f"{source.path} has no periodic box, so b has no spacing to refer to; give --box-size "
            "or --linking-length"
        )
    b = options.b or 0.2
    return b * source.spacing, least, {"b": b}


def _find_fof(
    snapshot: Snapshot, length: float, least: int, settings: dict[str, Setting]
) -> HaloCatalog:
    catalog = find_halos(
        snapshot.positions,
        length,
        box_size=snapshot.box_size,
        velocities=snapshot.velocities,
        masses=snapshot.masses,
        primary=snapshot.primary,
        min_members=least,
    )
    return with_snapshot(
        dataclasses.replace(catalog, settings=catalog.settings | settings), snapshot
    )


def _find_in_memory(
    source: SnapshotFile, output: Path, device: torch.device, options: Namespace
) -> HaloCatalog:
    search = _fof_search(source, options) if options.method == "fof" else None
    classifier: Classifier | None = classifier_for(options) if options.method == "cnn" else None
    with progress_bar("Reading", source.count) as bar:
        snapshot = source.read(progress=bar.update).to(device)
    if len(snapshot) > 10**7:
        print(f"Finding haloes among {len(snapshot)} particles", file=sys.stderr)
    least = options.min_members or 25
    if search is not None:
        catalog = _find_fof(snapshot, *search)
    elif classifier is not None:
        catalog = find_halos_cnn(snapshot, classifier, b=options.b or 0.17, min_members=least)
    else:
        definition, unbind = options.definition or "m200b", not options.no_unbind
        catalog = find_halos_so(snapshot, definition=definition, min_members=least, unbind=unbind)
    save_catalog(catalog, output)
    if options.plot is not None:
        draw_catalog(catalog, snapshot.positions, snapshot.spacing, options.plot)
    return catalog


def _report(catalog: HaloCatalog, source: SnapshotFile, output: Path) -> None:
    print(f"Wrote {len(catalog)} haloes, found among {source.count} particles, to {output}")
    print_largest(catalog)


def _run_on_ranks(device: torch.device, options: Namespace) -> None:
    if device.type == "cuda":
        device = device_named(f"cuda:{os.environ.get('LOCAL_RANK', 0)}")
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        team = Team()
        if team.rank > 0:
            warnings.simplefilter("ignore")
        with team.together():
            source, output = _prepare(options)
            search = _fof_search(source, options)
        team.agree(particle_count=source.count)
        catalog = find_in_parallel(source, output, *search, device)
    except RuntimeError as error:  # which is how a collective reports a lost peer
        raise OSError(
            f"rank {os.environ['RANK']} stopped; another may have died: {error}"
        ) from error
    finally:
        dist.destroy_process_group()
    if team.rank == 0:
        _report(catalog, source, output)


def run(options: Namespace) -> None:
    ranks = int(os.environ.get("WORLD_SIZE", 1)) if "MASTER_ADDR" in os.environ else 1
    _check_flags(options, ranks)
    device = device_named(options.device)
    if ranks > 1:
        _run_on_ranks(device, options)
        return
    source, output = _prepare(options)
    if options.memory:
        catalog = find_from_disk(
            source, output, *_fof_search(source, options), device, options.memory
        )
    else:
        catalog = _find_in_memory(source, output, device, options)
    _report(catalog, source, output)
