"""`torchfof find`."""

import os
import re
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
from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._finders.bound import find_halos_bound
from torchfof._finders.friends import find_halos
from torchfof._finders.overdensity import find_halos_so
from torchfof._finders.soft import find_halos_soft
from torchfof._finders.spheres import cosmic_threshold
from torchfof._io.catalog_file import check_catalog_name, write_catalog
from torchfof._io.picture import draw_catalog
from torchfof._io.progress import progress_bar, stages_shown
from torchfof._io.snapshot_file import SnapshotFile
from torchfof._properties.measure import measure_halos
from torchfof._slabs.from_disk import find_from_disk
from torchfof._slabs.parallel_file import find_in_parallel
from torchfof._slabs.team import Team
from torchfof._stages import stage

# The methods that each flag applies to.
FLAGS = {
    "-b": ["fof", "bound", "cnn"],
    "--linking-length": ["fof"],
    "--attach": ["fof", "bound"],
    "--softening": ["bound"],
    "--memory": ["fof"],
    "--definition": ["so", "soft", "cnn"],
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
    if (ranks > 1 or options.memory) and (options.plot or options.attach or options.properties):
        raise ValueError(
            "--properties, --plot and --attach need the whole snapshot in one process's memory"
        )


def _open(options: Namespace, in_parts: bool, writes: bool = True) -> tuple[SnapshotFile, Path]:
    """Checks all that can be checked before the work starts."""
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
    if in_parts and source.read(0, 0).primary is not None:
        raise ValueError(
            f"{source.path} has attached particles, which need the whole snapshot in one "
            "process's memory; use one process, without --memory"
        )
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


def _find_in_memory(
    source: SnapshotFile, output: Path, device: torch.device, options: Namespace
) -> HaloCatalog:
    search = _fof_search(source, options) if options.method == "fof" else None
    classifier: Classifier | None = classifier_for(options) if options.method == "cnn" else None
    stage(f"Reading {source.count} particles")
    with progress_bar("Reading", source.count) as bar:
        snapshot = source.read(progress=bar.update).to(device)
    if options.properties:
        cosmic_threshold(snapshot, "m200b")  # names what it lacks before the search, not after
    least, definition = options.min_members or 25, options.definition or "m200b"
    if search is not None:
        catalog = find_halos(
            snapshot, linking_length=options.linking_length, b=options.b, min_members=search[1]
        )
    elif classifier is not None:
        catalog = find_halos_cnn(snapshot, classifier, b=options.b, min_members=least)
    elif options.method == "bound":
        b, least = options.b or 0.2, options.min_members or 20
        catalog = find_halos_bound(snapshot, b=b, min_members=least, softening=options.softening)
    elif options.method == "soft":
        least = options.min_members or 10
        catalog = find_halos_soft(snapshot, definition=definition, min_members=least)
    else:
        unbind = not options.no_unbind
        catalog = find_halos_so(snapshot, definition=definition, min_members=least, unbind=unbind)
    if options.properties:
        catalog = measure_halos(catalog, snapshot)
    stage(f"Writing {output}")
    write_catalog(catalog, output)
    if options.plot is not None:
        stage(f"Drawing {options.plot}")
        draw_catalog(catalog, snapshot.positions, snapshot.spacing, options.plot)
    return catalog


def _linking(catalog: HaloCatalog) -> str:
    """From the settings, so that what is printed is what was stored."""
    known = catalog.settings
    unit = f" {catalog.units.length}" if catalog.units else ""
    length = f"a length of {known['linking_length']:.6g}{unit}"
    if "spacing" not in known:
        return f"Linked at {length}; without a periodic box there is no spacing, and no b"
    return (
        f"Linked at b = {known['b']:.6g}, {length}; the spacing of {known['spacing']:.6g}{unit} "
        f"is from {known['spacing_from']}"
    )


def _report(catalog: HaloCatalog, source: SnapshotFile, output: Path) -> None:
    print(_linking(catalog))
    print(f"Wrote {len(catalog)} haloes, found among {source.count} particles, to {output}")
    if catalog.settings["method"] == "soft":
        print(f"Count each with its weight; the weights add up to {catalog.weight.sum():.1f}")
    if "host" in catalog:
        print(f"{int((catalog['host'] >= 0).sum())} of them are satellites")
    print_largest(catalog)


def _run_on_ranks(device: torch.device, options: Namespace) -> None:
    if device.type == "cuda":
        # A scheduler may show each rank its own GPU alone.
        local = os.environ.get("LOCAL_RANK", 0) if torch.cuda.device_count() > 1 else 0
        torch.cuda.set_device(device := device_named(f"cuda:{local}"))
    try:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        team = Team(device=device)
        if team.rank > 0:
            warnings.simplefilter("ignore")
        with team.together():
            source, output = _open(options, in_parts=True, writes=team.rank == 0)
            search = _fof_search(source, options)
        team.agree(particle_count=source.count)
        catalog = find_in_parallel(team, source, output, *search, device)
    except dist.DistError as error:
        reason = str(error).partition("\n")[0]
        raise OSError(
            f"rank {os.environ['RANK']} lost touch with the others; another may have died: {reason}"
        ) from error
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
    if team.rank == 0:
        _report(catalog, source, output)


def _rank_count() -> int:
    if {"MASTER_ADDR", "WORLD_SIZE"} <= os.environ.keys():
        return int(os.environ["WORLD_SIZE"])
    if (tasks := os.environ.get("SLURM_STEP_NUM_TASKS", "1")) != "1":
        warnings.warn(
            f"each of srun's {tasks} tasks does the whole search; start ranks with torchrun",
            stacklevel=1,
        )
    return 1


def run(options: Namespace) -> None:
    ranks = _rank_count()
    _check_flags(options, ranks)
    device = device_named(options.device)
    if ranks > 1:
        _run_on_ranks(device, options)
        return
    source, output = _open(options, in_parts=bool(options.memory))
    if options.memory:
        catalog = find_from_disk(
            source, output, *_fof_search(source, options), device, options.memory
        )
    else:
        with stages_shown(source.count):
            catalog = _find_in_memory(source, output, device, options)
    _report(catalog, source, output)
