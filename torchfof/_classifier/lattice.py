"""The lattice on which the particles started, worked out from their IDs."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.snapshot import Snapshot
from torchfof._ops.derivatives import first_of_batch, outside_transforms
from torchfof._ops.geometry import minimum_image
from torchfof._ops.ragged import gather

SAMPLED_SITES = 1024


@dataclass(frozen=True)
class Lattice:
    side: int
    box_size: float
    order: Tensor
    """The index of the particle at each site, with z fastest."""
    shift: Tensor
    """[3], roughly where site (0, 0, 0) lies, in Mpc/h."""

    @property
    def spacing(self) -> float:
        return self.box_size / self.side

    @functools.cached_property
    def site(self) -> Tensor:
        """The lattice site of each particle, in the snapshot's order."""
        sites = torch.arange(len(self.order), device=self.order.device)
        return torch.empty_like(sites).index_copy_(0, self.order, sites)


def _id_at(site: list[Tensor], side: int, tile: Tensor) -> Tensor:
    """A site's ID if IDs count through one tile after another, with the last axis fastest."""
    i, j, k = (
        at // tile * (side // tile) ** power * tile**3 + at % tile * tile**power
        for at, power in zip(site, (2, 1, 0), strict=True)
    )
    return i + j + k


def _lattice_error(reason: str) -> ValueError:
    return ValueError(
        f"the classifier needs particles whose IDs count through a cubic lattice, but {reason}; "
        "use find_halos_so (--method so) for a glass, a zoom or a thinned sample"
    )


def find_lattice(snapshot: Snapshot) -> Lattice:
    """Tries each known numbering, and keeps the one that best predicts the positions."""
    count, ids, box_size = len(snapshot), snapshot.ids, snapshot.box_size
    side = round(count ** (1 / 3))
    if ids is None or not isinstance(box_size, float) or snapshot.positions.shape[1] != 3:
        raise _lattice_error("this snapshot has no IDs, or is not in a periodic cube")
    if side**3 != count or count == 0:
        raise _lattice_error(f"{count} is no cube of a whole number")
    first, last = ids.long().aminmax()
    index_of = ids.new_full((count,), -1, dtype=torch.int64)
    if last - first == count - 1:
        index_of.index_copy_(0, ids.long() - first, torch.arange(count, device=ids.device))
    if index_of.min() < 0:
        raise _lattice_error("these IDs have gaps or repeats")

    with outside_transforms():  # vmap would refuse a random number, even this fixed one
        sites = torch.randint(side, (3, SAMPLED_SITES), generator=torch.Generator().manual_seed(0))
    sites = sites.to(ids.device)

    def index_at(at: list[Tensor], tile: Tensor, x_fastest: bool) -> Tensor:
        numbers = _id_at(at[::-1] if x_fastest else at, side, tile)
        return gather(index_of, numbers.flatten()).view_as(numbers)

    # For each numbering and axis, the mean phase factor of the displacement, which is small for a
    # wrong guess. One tile is a plain raster.
    positions = first_of_batch(snapshot.positions)
    tiles = sites.new_tensor([tile for tile in range(side, 0, -1) if side % tile == 0])
    indices = torch.stack(
        [index_at(list(sites), tiles[:, None], flip) for flip in (False, True)], 1
    )
    angles = 2 * math.pi * (positions[indices.flatten(0, 1)] / box_size - sites.T / side)
    coherence = torch.complex(angles.cos().mean(1), angles.sin().mean(1))
    best = int(coherence.abs().amin(1).argmax())
    if not coherence[best].abs().min() > 0.25:
        raise _lattice_error("no numbering of a lattice fits the positions")
    numbering = tiles[best // 2], bool(best % 2)

    # Tiles of a glass pass the first test. On a lattice, the next site also ends up nearer than
    # the one after it.
    steps = torch.eye(3, dtype=torch.int64, device=ids.device).repeat(1, 2)
    steps[:, 3:] *= 2
    neighbors = index_at(list((sites[:, None] + steps[..., None]) % side), *numbering)
    offsets = minimum_image(
        positions[neighbors] - positions[indices.flatten(0, 1)[best]], (box_size,) * 3
    )
    once, twice = offsets.norm(dim=-1).clamp(min=1e-9 * box_size).log().mean(1).view(2, 3)
    if side >= 8 and (twice - once < 0.15).any():
        raise _lattice_error("particles with neighboring IDs are no neighbors in space")

    line = torch.arange(side, device=ids.device)
    order = index_at([line[:, None, None], line[:, None], line], *numbering).flatten()
    return Lattice(side, box_size, order, coherence[best].angle() * box_size / (2 * math.pi))


def displacements(snapshot: Snapshot, lattice: Lattice) -> Tensor:
    """The displacement of each site's particle from that site, [N, 3], in spacings."""
    side, spacing = lattice.side, lattice.spacing
    values = gather(snapshot.positions, lattice.order).float().view(side, side, side, 3)
    line = spacing * torch.arange(side, device=values.device)
    for axis, shape in enumerate([(-1, 1, 1), (-1, 1), (-1,)]):
        values[..., axis] -= (line + lattice.shift[axis]).view(shape)
    return minimum_image(values, (lattice.box_size,) * 3).div_(spacing).view(-1, 3)
