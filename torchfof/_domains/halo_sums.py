"""A catalog's columns, summed over parts of the members that never meet in one place."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._data.inputs import Particles
from torchfof._domains.communicator import Communicator
from torchfof._domains.labels import Mapping
from torchfof._finders.measure import catalog_from_moments
from torchfof._ops.derivatives import raise_on_derivative, unsupported
from torchfof._ops.moments import Moments, moments
from torchfof._ops.ragged import RaggedLists, gather, offsets_of

STEPS = 2**32
"""Gaps are compared in this many steps to a period, as the native catalog does."""


@dataclass(frozen=True)
class Part:
    """Some members of some haloes."""

    particles: Particles
    members: Tensor
    """Their rows in `particles`."""
    rows: Tensor
    is_first: Tensor
    """Whether each is the member that its halo's label names."""

    @staticmethod
    def of(particles: Particles, labels: Tensor, ids: Tensor, row_of: Mapping) -> "Part":
        members = (labels >= 0).nonzero()[:, 0]
        rows, names = gather(labels, members), torch.empty_like(row_of.keys)
        names[row_of.values] = row_of.keys
        return Part(particles, members, rows, gather(ids, members) == gather(names, rows))

    def coordinate(self, axis: int) -> Tensor:
        """Those of space, and then those of velocity."""
        dims, velocities = len(self.particles.box), self.particles.velocities
        values = self.particles.positions if axis < dims or velocities is None else velocities
        return gather(values[:, axis % dims], self.members).double()


Parts = Callable[[], Iterable[Part]]


def beyond_backward() -> Exception:
    return unsupported(
        "take forward-mode or second derivatives across ranks",
        "use backward, or torchfof.find_halos in one process",
    )


class _OverRanks(torch.autograd.Function):
    """The sum of all ranks' shares, whose gradient passes to this rank's."""

    @staticmethod
    def forward(own: Tensor, team: Communicator) -> Tensor:
        return team.total(own)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.error = beyond_backward()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return raise_on_derivative(ctx.error, torch.clone, gradient), None

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Tensor:
        raise ctx.error


class Totals:
    """Sums about an anchor in each halo, which `anchor` must have found before `add` needs it."""

    def __init__(self, team: Communicator, size: Tensor, like: Particles) -> None:
        self.team, self.size, self.like = team, size, like
        self.periods = like.box + (() if like.velocities is None else (0.0,) * len(like.box))
        self.anchors = size.new_full(
            (len(self.periods), len(size)), -torch.inf, dtype=torch.float64
        )
        self._clear()

    def _clear(self) -> None:
        self.wide = torch.zeros_like(self.anchors, dtype=torch.int32)
        # The mass, a first moment for each axis, and a second one for space and for velocity.
        self.sums = list(self.anchors.new_zeros(len(self.periods) + 3, len(self.size)))

    def anchor(self, part: Part) -> None:
        first = Part(
            part.particles, *(x[part.is_first] for x in (part.members, part.rows, part.is_first))
        )
        for axis, anchors in enumerate(self.anchors):
            anchors[first.rows] = first.coordinate(axis).detach()
        self.anchors = self.team.reduce(self.anchors, "MAX")

    def add(self, part: Part) -> None:
        sizes = part.rows.bincount(minlength=len(self.size))
        present = sizes.nonzero()[:, 0]
        lists = RaggedLists(
            part.rows.argsort(stable=True), offsets_of(sizes := gather(sizes, present))
        )
        masses = part.particles.masses
        mass = (
            torch.ones_like(part.rows).double()
            if masses is None
            else gather(masses, part.members).double()
        )

        def add_to(place: int, values: Tensor) -> None:
            # In a fixed order, which index_add does not keep on a GPU.
            means = moments(values[:, None], None, lists, (0.0,), "masses or velocities").mean
            sums = gather(self.sums[place], present) + means[:, 0] * sizes
            self.sums[place] = self.sums[place].index_copy(0, present, sums)

        add_to(0, mass)
        for axis, period in enumerate(self.periods):
            offset = part.coordinate(axis) - gather(self.anchors[axis], part.rows)
            if period:
                offset = offset - period * (offset.detach() / period).round()
                self.wide[axis, part.rows[offset.abs() >= period / 4]] = 1
            add_to(1 + axis, mass * offset)
            add_to(-2 + axis // len(self.like.box), mass * offset.square())

    def _anchor_by_widest_gap(self, parts: Parts, axis: int, halos: Tensor) -> None:
        """Exact from each bin's first and last member, once the widest gap is as wide as a bin."""
        # CUDA divides by a number through its reciprocal, and by a tensor exactly.
        period, bins = self.anchors.new_tensor(self.periods[axis]), 64
        while len(halos):
            number = torch.full_like(self.size, -1)
            number[halos] = torch.arange(len(halos), device=halos.device)
            low, high = (halos.new_full((len(halos) * bins,), fill) for fill in (2 * STEPS, -1))
            for part in parts():
                row = gather(number, part.rows)
                turns = part.coordinate(axis).detach()[row >= 0] / period
                step = ((turns - turns.floor()) * STEPS).long() % STEPS
                place = row[row >= 0] * bins + step // (STEPS // bins)
                low.scatter_reduce_(0, place, step, "amin")
                high.scatter_reduce_(0, place, step, "amax")
            low, high = (
                self.team.reduce(low, "MIN").view(-1, bins),
                self.team.reduce(high, "MAX").view(-1, bins),
            )
            later = torch.cat([low[:, 1:], low.amin(1, keepdim=True) + STEPS], 1)
            gaps = torch.where(high >= 0, later.flip(1).cummin(1).values.flip(1) - high, 0)
            gap = gaps.amax(1)
            start = torch.where(gaps == gap[:, None], high, -1).amax(1)
            middle = start.double() + 0.5 + 0.5 * gap.double()
            self.anchors[axis, halos] = (middle / STEPS - 0.5) * period
            halos, bins = halos[gap < STEPS // bins], 4 * bins

    def catalog(self, parts: Parts, settings: dict[str, Setting]) -> HaloCatalog:
        """`parts` are gone through again only if a halo spans a quarter of the box."""
        if (wide := self.team.reduce(self.wide, "MAX")).any():
            for axis, flags in enumerate(wide):
                self._anchor_by_widest_gap(parts, axis, flags.nonzero()[:, 0])
            self._clear()
            for part in parts():
                self.add(part)
        own = torch.stack(self.sums)
        sums = own if self.team.size == 1 else _OverRanks.apply(own, self.team)
        if not (sums[0] > 0).all():
            raise ValueError("a halo's mass is not positive; remove the massless particles")
        dims, mass = len(self.like.box), sums[0]

        def of_block(block: int) -> Moments:
            shift = sums[1 + block * dims : 1 + (block + 1) * dims] / mass
            variance = (sums[-2 + block] / mass - shift.square().sum(0)).clamp(min=0)
            mean = self.anchors[block * dims : (block + 1) * dims] + shift
            return Moments(mass, mean.T.contiguous(), variance)

        in_velocity = None if self.like.velocities is None else of_block(1)
        return catalog_from_moments(self.like, self.size, of_block(0), in_velocity, settings)
