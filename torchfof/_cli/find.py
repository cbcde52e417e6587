"""`torchfof find`: checks the flags, then searches in memory, on ranks or from disk."""

import os
import warnings
from argparse import Namespace

import torch

from torchfof._cli.common import device_named
from torchfof._cli.search import finder_for, open_input, report
from torchfof._finders.registry import FINDERS, Needs, methods_by_flag
from torchfof._io.catalogs.catalog_file import write_catalog
from torchfof._pictures import draw_catalog
from torchfof._progress import progress_bar, stage, stages_shown


def _check_flags(options: Namespace, ranks: int) -> None:
    attaching = [name for name, finder in FINDERS.items() if finder.attaches]
    flags = [(flag.name, flag.keyword, methods) for flag, methods in methods_by_flag().items()]
    for flag, keyword, methods in [*flags, ("--attach", "attach", attaching)]:
        if getattr(options, keyword) is not None and options.method not in methods:
            raise ValueError(
                f"{flag} goes with --method {' or '.join(methods)}; add that or drop it"
            )
    if ranks > 1 and options.memory:
        raise ValueError("--memory is for one process; drop it, or start no ranks")
    divisible = [name for name, finder in FINDERS.items() if finder.needs != Needs.WHOLE_SNAPSHOT]
    if (ranks > 1 or options.memory) and options.method not in divisible:
        raise ValueError(
            f"--method {options.method} needs the whole snapshot in one process's memory; ranks "
            f"and --memory run {', '.join(divisible[:-1])} and {divisible[-1]}"
        )


def _run_in_memory(device: torch.device, options: Namespace) -> None:
    source, output = open_input(options)
    find = finder_for(source, options)
    with stages_shown(source.count):
        stage(f"Reading {source.count} particles")
        with progress_bar("Reading", source.count) as bar:
            snapshot = source.read(progress=bar.update).to(device)
        catalog = find(snapshot)
        if options.properties:
            from torchfof._properties.measure import measure_halos

            catalog = measure_halos(catalog, snapshot)
        stage(f"Writing {output}")
        write_catalog(catalog, output)
        if options.plot is not None:
            stage(f"Drawing {options.plot}")
            draw_catalog(catalog, snapshot.positions, snapshot.spacing, options.plot)
    satellites = 0 if catalog.host is None else int((catalog.host >= 0).sum())
    report(catalog, len(catalog), satellites, source.count, output)


def rank_count() -> int:
    if {"MASTER_ADDR", "WORLD_SIZE"} <= os.environ.keys():
        return int(os.environ["WORLD_SIZE"])
    if (tasks := os.environ.get("SLURM_STEP_NUM_TASKS", "1")) != "1":
        warnings.warn(
            f"each of srun's {tasks} tasks does the whole search; start ranks with torchrun",
            stacklevel=1,
        )
    return 1


def run(options: Namespace) -> None:
    ranks = rank_count()
    _check_flags(options, ranks)
    device = device_named(options.device)
    if ranks > 1 or options.memory:
        from torchfof._cli.find_in_parts import run_from_disk, run_on_ranks

        (run_on_ranks if ranks > 1 else run_from_disk)(device, options)
    else:
        _run_in_memory(device, options)
