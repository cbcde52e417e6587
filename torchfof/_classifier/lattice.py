"""The lattice on which the particles started, worked out from their IDs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.snapshot import Snapshot
from torchfof._ops.geometry import minimum_image
from torchfof._ops.lists import pick

SAMPLE = 1024


@dataclass(frozen=True)
class Lattice:
    side: int
    box_size: float
    order: Tensor
    """The snapshot's row at each site, with z fastest."""
    shift: Tensor
    """[3], roughly where site (0, 0, 0) lies."""

    @property
    def spacing(self) -> float:
        return self.box_size / self.side


def _number_at(site: list[Tensor], side: int, tile: int, x_fastest: bool) -> Tensor:
    """Tiles are counted first, then the sites inside each; one tile is a plain raster."""
    i, j, k = site[::-1] if x_fastest else site
    tiles = side // tile
    outer = ((i // tile) * tiles**2 + (j // tile) * tiles + k // tile) * tile**3
    return outer + ((i % tile) * tile**2 + (j % tile) * tile + k % tile)


def _refuse(reason: str) -> ValueError:
    return ValueError(
        f"the classifier needs particles whose IDs count through a cubic lattice, but {reason}; "
        "use find_halos_so (--method so) for a glass, a zoom or a thinned sample"
    )


def find_lattice(snapshot: Snapshot) -> Lattice:
    """Tries each known numbering, and keeps the one that best predicts the positions."""
    count, ids, box_size = len(snapshot), snapshot.ids, snapshot.box_size
    side = round(count ** (1 / 3))
    if ids is None or not isinstance(box_size, float) or snapshot.positions.shape[1] != 3:
        raise _refuse("this snapshot has no IDs, or is not in a periodic cube")
    if side**3 != count or count == 0:
        raise _refuse(f"{count} is no cube of a whole number")
    numbers = ids.long() - ids.min()
    row_of = torch.full_like(numbers, -1)
    row_of.index_copy_(0, numbers.clamp(max=count - 1), torch.arange(count, device=ids.device))
    if numbers.max() >= count or row_of.min() < 0:
        raise _refuse("these IDs have gaps or repeats")

    sites = torch.randint(side, (3, SAMPLE), generator=torch.Generator().manual_seed(0)).to(
        ids.device
    )

    def positions_at(at: Tensor, numbering: tuple[int, bool]) -> Tensor:
        return pick(
            snapshot.positions.detach(), row_of[_number_at(list(at % side), side, *numbering)]
        )

    def coherence(numbering: tuple[int, bool]) -> Tensor:
        """Per axis, the mean phase factor of the displacement, which is small for a wrong guess."""
        turns = positions_at(sites, numbering) / box_size - sites.T / side
        return torch.complex(
            (2 * math.pi * turns).cos().mean(0), (2 * math.pi * turns).sin().mean(0)
        )

    tiles = [tile for tile in range(side, 0, -1) if side % tile == 0]
    numberings = [(tile, x_fastest) for tile in tiles for x_fastest in (False, True)]
    best = max(numberings, key=lambda numbering: coherence(numbering).abs().min().item())
    if not coherence(best).abs().min() > 0.25:
        raise _refuse("no numbering of a lattice fits the positions")

    def log_distance(step: Tensor) -> Tensor:
        apart = positions_at(sites + step[:, None], best) - positions_at(sites, best)
        return (
            minimum_image(apart, (box_size,) * 3)
            .norm(dim=1)
            .clamp(min=1e-9 * box_size)
            .log()
            .mean()
        )

    # Tiles of a glass pass the first test. On a lattice, the next site also ends up nearer than
    # the one after it.
    steps = torch.eye(3, dtype=torch.int64, device=ids.device)
    if side >= 8 and any(log_distance(2 * step) - log_distance(step) < 0.15 for step in steps):
        raise _refuse("particles with neighboring IDs are no neighbors in space")

    line = torch.arange(side, device=ids.device)
    order = pick(
        row_of, _number_at([line[:, None, None], line[:, None], line], side, *best).flatten()
    )
    return Lattice(side, box_size, order, coherence(best).angle() * box_size / (2 * math.pi))
