"""Periodic crops of a training set, read on demand and turned by the symmetries of the cube."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler

from ._config import Config
from ._training_set import header_of, layout_of

Crop = tuple[Tensor, Tensor, Tensor, Tensor]
"""Channels [X, Y, Z, C]; and for each site: in doubt, a member, counted in the loss."""
SYMMETRIES = list(itertools.product(itertools.permutations(range(3)), range(8)))


def read_crop(volume: NDArray[Any], corner: NDArray[Any], size: int) -> NDArray[Any]:
    """Wraps around the lattice as often as it takes."""
    return np.asarray(
        volume[np.ix_(*((start + np.arange(size)) % len(volume) for start in corner))]
    )


def turned(volume: NDArray[Any], symmetry: int, vectors: int = 0) -> NDArray[Any]:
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
        """The network wraps around its input, which is right only for a whole box."""
        return 0 if self.config.data.crop % self.sides[box] == 0 else self.config.data.margin

    def read(self, box: int, corner: NDArray[Any], symmetry: int) -> Crop:
        size, margin = self.config.data.crop, self.margin(box)
        channels, in_doubt, member = (
            read_crop(np.memmap(self.files[box], mode="r", **layout), corner, size)
            for layout in self.layouts[box]
        )
        counted = torch.zeros(member.shape, dtype=torch.bool)
        counted[(slice(margin, size - margin),) * 3] = True
        return (
            torch.from_numpy(turned(channels, symmetry, len(self.config.model.vectors))),
            torch.from_numpy(turned(in_doubt, symmetry)),
            torch.from_numpy(turned(member, symmetry)),
            counted,
        )


class RandomCrops(_Crops):
    """A crop depends on the seed and its number alone, so a resumed run sees the same ones."""

    def __len__(self) -> int:
        return self.config.training.crops_per_epoch

    def __getitem__(self, number: int) -> Crop:
        random = np.random.default_rng([self.config.seed, number])
        volumes = np.array(self.sides, float) ** 3
        box = int(random.choice(len(volumes), p=volumes / volumes.sum()))
        symmetry = int(random.integers(len(SYMMETRIES))) if self.config.data.augment else 0
        return self.read(box, random.integers(self.sides[box], size=3), symmetry)


class CoveringCrops(_Crops):
    """Crops whose counted sites cover each box once."""

    def __init__(self, files: list[Path], config: Config) -> None:
        super().__init__(files, config)
        self.places = [
            (box, np.array(corner) - self.margin(box))
            for box, side in enumerate(self.sides)
            for corner in itertools.product(
                range(0, side, config.data.crop - 2 * self.margin(box)), repeat=3
            )
        ]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, number: int) -> Crop:
        box, corner = self.places[number]
        crop = self.read(box, corner, 0)
        for axis, start in enumerate(corner):
            crop[3].movedim(axis, 0)[self.sides[box] - start :] = False
        return crop


class FreshNumbers(DistributedSampler[int]):
    """Gives each epoch, and each process in it, its own crop numbers."""

    def __iter__(self) -> Iterator[int]:
        return (self.epoch * self.total_size + number for number in super().__iter__())
