"""`torchfof trees`: links the catalogs of a run into merger trees, as ROCKSTAR's lists."""

import dataclasses
import itertools
import math
import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfof._cli.branches import WorstStep, with_main_progenitors_heaviest
from torchfof._cli.common import check_outputs, device_named
from torchfof._data.catalog import HaloCatalog
from torchfof._finders.matching import ids_of, match_halos
from torchfof._finders.registry import FINDERS
from torchfof._io.atomic import atomic_path
from torchfof._io.catalogs.load import load_catalog
from torchfof._io.catalogs.rockstar_writer import NEEDED, write_list
from torchfof._io.catalogs.virial import virial_columns
from torchfof._io.snapshots.units import warn
from torchfof._progress import progress_bar


@dataclass(frozen=True)
class TimeStep:
    path: Path
    scale_factor: float
    run: tuple[Any, ...]
    """The box size, Omega_m and h, which all outputs of one simulation share."""
    columns: frozenset[str]
    weighted: bool


@contextmanager
def _errors_naming(files: Path | str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{files}: {error}") from error


def _unweighted(catalog: HaloCatalog) -> HaloCatalog:
    """Drops the weights of haloes that fade as they merge, so they are followed like satellites."""
    finder = FINDERS.get(str(catalog.settings.get("method")))
    if finder is None or not finder.weighted:
        return catalog
    return dataclasses.replace(catalog, weight=torch.ones_like(catalog.weight))


def _read_step(path: Path) -> TimeStep:
    catalog = load_catalog(path, members=False)
    with _errors_naming(path):
        virial_columns(_unweighted(catalog), "a tree")
    assert catalog.scale_factor is not None
    assert catalog.cosmology is not None
    run = catalog.box_size, catalog.cosmology.omega_matter, catalog.cosmology.h
    weighted = bool((catalog.weight != 1).any())
    return TimeStep(path, catalog.scale_factor, run, frozenset(catalog.columns), weighted)


def _in_order(paths: list[Path]) -> list[TimeStep]:
    steps = sorted(map(_read_step, paths), key=lambda step: step.scale_factor)
    for early, late in itertools.pairwise(steps):
        both = f"{early.path} and {late.path}"
        if math.isclose(early.scale_factor, late.scale_factor, rel_tol=1e-7):
            raise ValueError(
                f"{both} are both at a = {late.scale_factor:g}; give one catalog for each time, "
                "and one piece of a split one"
            )
        if not np.allclose(early.run, late.run, 1e-5, 0):
            raise ValueError(f"{both} differ in their box or cosmology; give those of one run")
        if unshared := early.columns ^ late.columns:
            raise ValueError(
                f"only one of {both} has {min(unshared)}; find them all with the same options"
            )
    return steps


def _outputs(folder: Path, steps: list[TimeStep]) -> list[Path]:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give a folder for the trees")
    folder.mkdir(parents=True, exist_ok=True)
    outputs = [folder / f"out_{number}.list" for number in range(len(steps))]
    for path in sorted(set(folder.iterdir()) - set(outputs)):
        if re.match(r"out_\d+.list", path.name):
            raise ValueError(
                f"ytree would take {path} for a part of these trees; remove it, or choose another "
                "folder"
            )
    check_outputs(outputs, [step.path for step in steps])
    return outputs


def run(options: Namespace) -> None:
    device, steps = device_named(options.device), _in_order(options.catalogs)
    outputs = _outputs(options.output, steps)
    if lacking := [name for name in NEEDED if name not in {"rvir", *steps[0].columns}]:
        warn(
            f"the catalogs have no {', '.join(lacking)}, so those columns of the trees "
            f"hold 0{', but Mvir is the mass of the members' * ('mvir' in lacking)}; "
            "`torchfof find --properties` measures them"
        )
    if any(step.weighted for step in steps):
        warn(
            "the trees hold every soft halo without its weight; to count haloes, look the weight "
            "up in the catalog, whose row is the ID"
        )

    def loaded(step: TimeStep) -> HaloCatalog:
        catalog = load_catalog(step.path, device=device)
        ids_of(catalog, str(step.path))
        return _unweighted(catalog)

    halos = trees = replaced = 0
    worst = WorstStep()
    # No file is renamed until all are written, so a failure mixes no old trees with new ones.
    with ExitStack() as files, progress_bar("Linking", len(steps), "catalogs") as bar:
        catalog = loaded(steps[0])
        for output, step, later in itertools.zip_longest(outputs, steps, steps[1:]):
            following, descendants = catalog, torch.full_like(catalog.size, -1)
            if later is not None:
                following = loaded(later)
                with _errors_naming(f"{step.path} and {later.path}"):
                    descendants = match_halos(catalog, following, main_branches=True)
                catalog, count = with_main_progenitors_heaviest(catalog, descendants)
                replaced += count
                worst.add(catalog, following, descendants)
            write_list(catalog, files.enter_context(atomic_path(output)), descendants.cpu().numpy())
            halos, trees = halos + len(catalog), trees + int((descendants < 0).sum())
            catalog = following
            bar.update()
    if replaced:
        warn(
            f"Mvir is the mass of the members for {replaced} of the haloes, since the measured one "
            "would lead a main branch into a much smaller progenitor"
        )
    print(
        f"Linked {halos} haloes at {len(steps)} times into {trees} trees, of which {len(catalog)} "
        f"reach a = {steps[-1].scale_factor:g}; open them with ytree.load({str(outputs[0])!r})"
    )
    for line in worst.lines():
        print(line)
