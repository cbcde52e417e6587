"""Merger trees as tensors, from the folder of `torchfof track` or `torchfof trees`."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._finders.votes import highest_scoring
from torchfof._io.atomic import PathLike
from torchfof._io.catalogs.load import load_catalog
from torchfof._ops.lookup import lookup
from torchfof._ops.ragged import pick
from torchfof._tracks.folder import numbered_files


@dataclass(frozen=True, eq=False)
class MergerTrees:
    """The haloes of T outputs, with their links. An `output` is an index into `catalogs`.

    Attributes:
        catalogs: from early to late, with `track` and `descendant_track`, as `track_halos` yields.
    """

    catalogs: Sequence[HaloCatalog]

    def __post_init__(self) -> None:
        object.__setattr__(self, "catalogs", tuple(self.catalogs))  # `track_halos` is an iterator

    @property
    def scale_factors(self) -> Tensor:
        """float64 [T]."""
        times = [catalog.scale_factor for catalog in self.catalogs]
        return self.catalogs[0].size.new_tensor(times, dtype=torch.float64)

    def main_branches(self, output: int = -1) -> Tensor:
        """int64 [H, T]: for each halo of `output`, its own row in every catalog, or -1."""
        track = self.catalogs[output]["track"]
        return torch.stack([lookup(track, catalog["track"]) for catalog in self.catalogs], 1)

    def history(self, column: str, output: int = -1) -> Tensor:
        """[H, T] or [H, T, K]: a column along `main_branches`, with NaN, -1 or False for no row."""
        columns = [catalog[column] for catalog in self.catalogs]
        missing = math.nan if columns[0].is_floating_point() else -int(columns[0].is_signed())
        pairs = zip(columns, self.main_branches(output).unbind(1), strict=True)
        return torch.stack([pick(values, rows, missing) for values, rows in pairs], 1)

    def progenitors(self, row: int, output: int = -1) -> Tensor:
        """int64: the rows of the output before that become this halo. Its own track comes first."""
        track = self.catalogs[output]["track"][row]
        if output % len(self.catalogs) == 0:
            return track.new_empty(0)
        earlier = self.catalogs[output - 1]
        rows = (earlier["descendant_track"] == track).nonzero()[:, 0]
        return rows[(earlier["track"][rows] != track).int().argsort(stable=True)]


def _from_lists(paths: list[Path]) -> list[HaloCatalog]:
    """Numbers the main branches of ROCKSTAR's lists, in which the heaviest progenitor goes on."""
    catalogs: list[HaloCatalog] = []
    born, wanted, mass = 0, torch.empty(0, dtype=torch.int64), torch.empty(0)
    for path in paths:
        catalog = load_catalog(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy warns of a file without rows.
            table = torch.from_numpy(np.loadtxt(path, usecols=(0, 1, 2), ndmin=2)).reshape(-1, 3)
        descendant = lookup(wanted, table[:, 0].long())
        if ((descendant < 0) & (wanted >= 0)).any():
            raise ValueError(f"{path} lacks descendants of the list before; give the whole lists")
        rows = (descendant >= 0).nonzero()[:, 0]
        main = highest_scoring(descendant[rows], rows, mass[rows], len(catalog))
        track = born + (main < 0).cumsum(0) - 1
        born += int((main < 0).sum())
        if catalogs:
            track = torch.where(main < 0, track, pick(catalogs[-1]["track"], main))
            catalogs[-1] = catalogs[-1]._with({"descendant_track": pick(track, descendant)})
        catalogs.append(catalog._with({"track": track, "descendant_track": 0 * track - 1}))
        wanted, mass = table[:, 1].long(), table[:, 2]
    return catalogs


def load_trees(folder: PathLike, *, device: torch.device | str | None = None) -> MergerTrees:
    """Opens the folder that `torchfof track` or `torchfof trees` wrote, without the members.

    In the lists of `torchfof trees`, the progenitor with the largest Mvir passes on its `track`.

    Raises:
        FileNotFoundError: the folder holds neither, or lacks an output.
        ValueError: its files are not those of one run of either command.
    """
    tracked = numbered_files(source := Path(folder).expanduser())
    if not (files := tracked or numbered_files(source, r"out_(\d+)\.list")):
        raise FileNotFoundError(f"{folder} is no folder of `torchfof track` or `trees`; give one")
    if lacking := set(range(min(files), max(files))) - set(files):
        raise FileNotFoundError(f"{folder} lacks output {min(lacking)}; copy the whole folder")
    paths = [files[number] for number in sorted(files)]
    catalogs = (
        [load_catalog(path, members=False) for path in paths] if tracked else _from_lists(paths)
    )
    if not all("track" in catalog for catalog in catalogs):
        raise ValueError(
            f"the catalogs in {folder} have no tracks; link them with `torchfof trees`"
        )
    for (early, late), path in zip(itertools.pairwise(catalogs), paths[1:], strict=True):
        named, goes_on = early["descendant_track"], lookup(early["track"], late["track"]) >= 0
        linked = torch.equal(named[goes_on], early["track"][goes_on])
        in_order = (early.scale_factor or 0) < (late.scale_factor or 0)
        if not (in_order and linked) or (lookup(named[named >= 0], late["track"]) < 0).any():
            raise ValueError(
                f"{path} does not continue the output before; keep those of one run, and resume "
                "it if it was interrupted"
            )
    return MergerTrees(tuple(catalog.to(device) for catalog in catalogs))
