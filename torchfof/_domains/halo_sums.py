"""A catalog's columns, summed over chunks of members that are never in memory together."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._data.inputs import Particles
from torchfof._domains.communicator import Communicator
from torchfof._domains.labels import LabelMap
from torchfof._finders.measure import catalog_from_moments
from torchfof._ops.derivatives import raise_on_derivative, unsupported
from torchfof._ops.moments import Moments, moments
from torchfof._ops.ragged import RaggedLists, gather, offsets_of

STEPS = 2**32
"""Gaps between members are compared in this many steps per period, as the native catalog does."""


@dataclass(frozen=True)
class MemberChunk:
    """The members of haloes among some of the particles."""

    particles: Particles
    members: Tensor
    """Their indices in `particles`."""
    halo_rows: Tensor
    is_first: Tensor
    """Whether each is the member whose ID is its halo's label."""

    @staticmethod
    def of(
        particles: Particles, labels: Tensor, ids: Tensor, row_of_label: LabelMap
    ) -> "MemberChunk":
        members = (labels >= 0).nonzero()[:, 0]
        halo_rows, label_of_row = gather(labels, members), torch.empty_like(row_of_label.keys)
        label_of_row[row_of_label.values] = row_of_label.keys
        is_first = gather(ids, members) == gather(label_of_row, halo_rows)
        return MemberChunk(particles, members, halo_rows, is_first)

    def coordinate(self, axis: int) -> Tensor:
        """Returns a phase-space coordinate of the members. The velocity's axes come last."""
        dims, velocities = len(self.particles.box), self.particles.velocities
        values = self.particles.positions if axis < dims or velocities is None else velocities
        return gather(values[:, axis % dims], self.members).double()


MemberChunks = Callable[[], Iterable[MemberChunk]]


def only_backward_error() -> Exception:
    return unsupported(
        "take forward-mode or second derivatives across ranks",
        "use backward, or torchfof.find_halos in one process",
    )


class _SumOverRanks(torch.autograd.Function):
    """The sum of all ranks' shares, whose gradient passes to this rank's."""

    @staticmethod
    def forward(own: Tensor, comm: Communicator) -> Tensor:
        return comm.ordered_sum(own)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.error = only_backward_error()

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, None]:
        return raise_on_derivative(ctx.error, torch.clone, grad_output), None

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Tensor:
        raise ctx.error


class HaloSums:
    """Moments about an anchor point in each halo. Call `anchor` on a chunk before `add`."""

    def __init__(self, comm: Communicator, size: Tensor, like: Particles) -> None:
        self.comm, self.size, self.like = comm, size, like
        self.periods = like.box + (() if like.velocities is None else (0.0,) * len(like.box))
        shape = len(self.periods), len(size)
        self.anchors = size.new_full(shape, -torch.inf, dtype=torch.float64)
        self._clear()

    def _clear(self) -> None:
        self.is_wide = torch.zeros_like(self.anchors, dtype=torch.int32)
        # The mass, a first moment for each axis, and a second one for space and for velocity.
        self.sums = list(self.anchors.new_zeros(len(self.periods) + 3, len(self.size)))

    def anchor(self, chunk: MemberChunk) -> None:
        """Anchors the haloes whose first member is in this chunk at that member."""
        columns = chunk.members, chunk.halo_rows, chunk.is_first
        first = MemberChunk(chunk.particles, *(column[chunk.is_first] for column in columns))
        for axis, anchors in enumerate(self.anchors):
            anchors[first.halo_rows] = first.coordinate(axis).detach()
        self.anchors = self.comm.all_reduce(self.anchors, "MAX")

    def add(self, chunk: MemberChunk) -> None:
        sizes = chunk.halo_rows.bincount(minlength=len(self.size))
        present = sizes.nonzero()[:, 0]
        sizes, masses = gather(sizes, present), chunk.particles.masses
        lists = RaggedLists(chunk.halo_rows.argsort(stable=True), offsets_of(sizes))
        mass = torch.ones_like(chunk.members) if masses is None else gather(masses, chunk.members)
        mass = mass.double()

        def add_to(moment: int, values: Tensor) -> None:
            # `moments` sums in a fixed order, which index_add does not on a GPU.
            means = moments(values[:, None], None, lists, (0.0,), "masses or velocities").mean
            sums = gather(self.sums[moment], present) + means[:, 0] * sizes
            self.sums[moment] = self.sums[moment].index_copy(0, present, sums)

        add_to(0, mass)
        for axis, period in enumerate(self.periods):
            offset = chunk.coordinate(axis) - gather(self.anchors[axis], chunk.halo_rows)
            if period:
                offset = offset - period * (offset.detach() / period).round()
                self.is_wide[axis, chunk.halo_rows[offset.abs() >= period / 4]] = 1
            add_to(1 + axis, mass * offset)
            add_to(-2 + axis // len(self.like.box), mass * offset.square())

    def _anchor_by_widest_gap(self, chunks: MemberChunks, axis: int, halos: Tensor) -> None:
        """Anchors wide haloes opposite the widest gap between their members on a periodic axis.

        Each bin's first and last member give that gap exactly, once it is as wide as a bin.
        """
        # CUDA divides by a number through its reciprocal, and by a tensor exactly.
        period, bins = self.anchors.new_tensor(self.periods[axis]), 64
        while len(halos):
            index_of_halo = torch.full_like(self.size, -1)
            index_of_halo[halos] = torch.arange(len(halos), device=halos.device)
            low, high = (halos.new_full((len(halos) * bins,), fill) for fill in (2 * STEPS, -1))
            for chunk in chunks():
                row = gather(index_of_halo, chunk.halo_rows)
                periods = chunk.coordinate(axis).detach()[row >= 0] / period
                step = ((periods - periods.floor()) * STEPS).long() % STEPS
                bin_index = row[row >= 0] * bins + step // (STEPS // bins)
                low.scatter_reduce_(0, bin_index, step, "amin")
                high.scatter_reduce_(0, bin_index, step, "amax")
            low = self.comm.all_reduce(low, "MIN").view(-1, bins)
            high = self.comm.all_reduce(high, "MAX").view(-1, bins)
            next_low = torch.cat([low[:, 1:], low.amin(1, keepdim=True) + STEPS], 1)
            gaps = torch.where(high >= 0, next_low.flip(1).cummin(1).values.flip(1) - high, 0)
            gap = gaps.amax(1)
            start = torch.where(gaps == gap[:, None], high, -1).amax(1)
            middle = start.double() + 0.5 + 0.5 * gap.double()
            self.anchors[axis, halos] = (middle / STEPS - 0.5) * period
            halos, bins = halos[gap < STEPS // bins], 4 * bins

    def catalog(self, chunks: MemberChunks, settings: dict[str, Setting]) -> HaloCatalog:
        """Makes the catalog. It reads `chunks` again only if a halo spans a quarter of the box."""
        if (is_wide := self.comm.all_reduce(self.is_wide, "MAX")).any():
            for axis, flags in enumerate(is_wide):
                self._anchor_by_widest_gap(chunks, axis, flags.nonzero()[:, 0])
            self._clear()
            for chunk in chunks():
                self.add(chunk)
        own = torch.stack(self.sums)
        sums = own if self.comm.size == 1 else _SumOverRanks.apply(own, self.comm)
        if not (sums[0] > 0).all():
            raise ValueError("a halo's mass is not positive; remove the massless particles")
        dims, mass = len(self.like.box), sums[0]

        def moments_of(block: int) -> Moments:
            shift = sums[1 + block * dims : 1 + (block + 1) * dims] / mass
            variance = (sums[-2 + block] / mass - shift.square().sum(0)).clamp(min=0)
            mean = self.anchors[block * dims : (block + 1) * dims] + shift
            return Moments(mass, mean.T.contiguous(), variance)

        in_velocity = None if self.like.velocities is None else moments_of(1)
        return catalog_from_moments(self.like, self.size, moments_of(0), in_velocity, settings)
