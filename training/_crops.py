"""Periodic crops of a training set, read on demand and augmented by the symmetries of the cube."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler

from ._config import Config
from ._training_set import header_of, layout_of


class Crop(NamedTuple):
    """Each tensor is [X, Y, Z, ...]."""

    channels: Tensor
    selected: Tensor
    member: Tensor
    counted: Tensor
    """Whether a site counts in the loss."""
    host: Tensor
    """As `host_targets` gives it; without columns for a network that gives only memberships."""


SYMMETRIES = list(itertools.product(itertools.permutations(range(3)), range(8)))


def read_crop(volume: NDArray[Any], corner: NDArray[Any], size: int) -> NDArray[Any]:
    """Reads a cube of `size` sites a side, which wraps around the periodic lattice."""
    indices = ((start + np.arange(size)) % len(volume) for start in corner)
    return np.asarray(volume[np.ix_(*indices)])


def apply_symmetry(volume: NDArray[Any], symmetry: int, vectors: int = 0) -> NDArray[Any]:
    """Permutes and mirrors the axes, and with them the first `vectors` triples of channels."""
    axes, mirrors = SYMMETRIES[symmetry]
    mirrored = [axis for axis in range(3) if mirrors >> axis & 1]
    result = np.flip(volume.transpose(*axes, *range(3, volume.ndim)), tuple(mirrored)).copy()
    signs = np.where(np.isin(range(3), mirrored), -1, 1).astype(np.int8)
    for first in range(0, 3 * vectors, 3):
        result[..., first : first + 3] = result[..., [first + axis for axis in axes]] * signs
    return result


class _Crops(Dataset[Crop]):
    def __init__(self, files: list[Path], config: Config) -> None:
        self.files, self.config = files, config
        self.sides = [header_of(path)["Side"] for path in files]
        self.layouts = [layout_of(path) for path in files]

    def margin(self, box: int) -> int:
        """The sites at a crop's faces to leave out, as periodic padding suits only a whole box."""
        return 0 if self.config.data.crop % self.sides[box] == 0 else self.config.data.margin

    def read(self, box: int, corner: NDArray[Any], symmetry: int) -> Crop:
        size, margin = self.config.data.crop, self.margin(box)
        channels, selected, member, *host = (
            read_crop(np.memmap(self.files[box], mode="r", **layout), corner, size)
            for layout in self.layouts[box]
        )
        counted = torch.zeros(member.shape, dtype=torch.bool)
        counted[(slice(margin, size - margin),) * 3] = True
        return Crop(
            torch.from_numpy(apply_symmetry(channels, symmetry, len(self.config.model.vectors))),
            torch.from_numpy(apply_symmetry(selected, symmetry)),
            torch.from_numpy(apply_symmetry(member, symmetry)),
            counted,
            # The vectors of the continuous inputs need not turn, and so these do not either.
            torch.from_numpy(apply_symmetry(host[0], symmetry))
            if host
            else torch.empty(size, size, size, 0),
        )


class RandomCrops(_Crops):
    """Random crops that depend on the seed and their index alone, so that a run can resume."""

    def __len__(self) -> int:
        return self.config.training.crops_per_epoch

    def __getitem__(self, index: int) -> Crop:
        generator = np.random.default_rng([self.config.seed, index])
        volumes = np.array(self.sides, float) ** 3
        box = int(generator.choice(len(volumes), p=volumes / volumes.sum()))
        symmetry = int(generator.integers(len(SYMMETRIES))) if self.config.data.augment else 0
        return self.read(box, generator.integers(self.sides[box], size=3), symmetry)


class CoveringCrops(_Crops):
    """Crops whose counted sites cover each box once."""

    def __init__(self, files: list[Path], config: Config) -> None:
        super().__init__(files, config)
        self.corners = [
            (box, np.array(corner) - self.margin(box))
            for box, side in enumerate(self.sides)
            for corner in itertools.product(
                range(0, side, config.data.crop - 2 * self.margin(box)), repeat=3
            )
        ]

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, index: int) -> Crop:
        box, corner = self.corners[index]
        crop = self.read(box, corner, 0)
        for axis, start in enumerate(corner):
            crop.counted.movedim(axis, 0)[self.sides[box] - start :] = False
        return crop


class EpochSampler(DistributedSampler[int]):
    """Gives each epoch, and each process in it, its own crop indices."""

    def __iter__(self) -> Iterator[int]:
        return (self.epoch * self.total_size + index for index in super().__iter__())
