"""The lattice on which the particles started, worked out from their IDs."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.snapshot import Snapshot
from torchfof._ops.geometry import minimum_image
from torchfof._ops.ragged import gather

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

    @functools.cached_property
    def site(self) -> Tensor:
        """Of each of the snapshot's rows."""
        sites = torch.arange(len(self.order), device=self.order.device)
        return torch.empty_like(sites).index_copy_(0, self.order, sites)


def _number_at(site: list[Tensor], side: int, tile: Tensor) -> Tensor:
    """Tiles are counted first, then the sites inside each, with the last axis fastest."""
    i, j, k = (
        at // tile * (side // tile) ** power * tile**3 + at % tile * tile**power
        for at, power in zip(site, (2, 1, 0), strict=True)
    )
    return i + j + k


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
    first, last = ids.long().aminmax()
    row_of = ids.new_full((count,), -1, dtype=torch.int64)
    if last - first == count - 1:
        row_of.index_copy_(0, ids.long() - first, torch.arange(count, device=ids.device))
    if row_of.min() < 0:
        raise _refuse("these IDs have gaps or repeats")

    sites = torch.randint(side, (3, SAMPLE), generator=torch.Generator().manual_seed(0))
    sites = sites.to(ids.device)

    def rows_at(at: list[Tensor], tile: Tensor, x_fastest: bool) -> Tensor:
        numbers = _number_at(at[::-1] if x_fastest else at, side, tile)
        return gather(row_of, numbers.flatten()).view_as(numbers)

    # For each numbering and axis, the mean phase factor of the displacement, which is small for a
    # wrong guess. One tile is a plain raster.
    positions = snapshot.positions.detach()
    tiles = sites.new_tensor([tile for tile in range(side, 0, -1) if side % tile == 0])
    rows = torch.stack([rows_at(list(sites), tiles[:, None], flip) for flip in (False, True)], 1)
    angles = 2 * math.pi * (positions[rows.flatten(0, 1)] / box_size - sites.T / side)
    coherence = torch.complex(angles.cos().mean(1), angles.sin().mean(1))
    best = int(coherence.abs().amin(1).argmax())
    if not coherence[best].abs().min() > 0.25:
        raise _refuse("no numbering of a lattice fits the positions")
    numbering = tiles[best // 2], bool(best % 2)

    # Tiles of a glass pass the first test. On a lattice, the next site also ends up nearer than
    # the one after it.
    steps = torch.eye(3, dtype=torch.int64, device=ids.device).repeat(1, 2)
    steps[:, 3:] *= 2
    further = rows_at(list((sites[:, None] + steps[..., None]) % side), *numbering)
    apart = minimum_image(positions[further] - positions[rows.flatten(0, 1)[best]], (box_size,) * 3)
    once, twice = apart.norm(dim=-1).clamp(min=1e-9 * box_size).log().mean(1).view(2, 3)
    if side >= 8 and (twice - once < 0.15).any():
        raise _refuse("particles with neighboring IDs are no neighbors in space")

    line = torch.arange(side, device=ids.device)
    order = rows_at([line[:, None, None], line[:, None], line], *numbering).flatten()
    return Lattice(side, box_size, order, coherence[best].angle() * box_size / (2 * math.pi))


def displacements(snapshot: Snapshot, lattice: Lattice) -> Tensor:
    """[N, 3] in spacings, of the particle at each site."""
    side, spacing = lattice.side, lattice.spacing
    values = gather(snapshot.positions, lattice.order).float().view(side, side, side, 3)
    line = spacing * torch.arange(side, device=values.device)
    for axis, shape in enumerate([(-1, 1, 1), (-1, 1), (-1,)]):
        values[..., axis] -= (line + lattice.shift[axis]).view(shape)
    return minimum_image(values, (lattice.box_size,) * 3).div_(spacing).view(-1, 3)
