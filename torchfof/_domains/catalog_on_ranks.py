"""The catalog of particles that are shared among ranks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._data.inputs import Particles
from torchfof._domains.communicator import Communicator, ExchangePlan
from torchfof._domains.halo_sums import Part, Totals, beyond_backward
from torchfof._domains.slabs_on_ranks import SlabGroups, link_slabs
from torchfof._finders.measure import catalog_from_groups
from torchfof._ops.derivatives import raise_on_derivative
from torchfof._ops.lookup import lookup
from torchfof._ops.ragged import gather

COLUMNS = ("positions", "velocities", "masses")


def _linked(
    team: Communicator, particles: Particles, ids: Tensor, length: float, least: int
) -> SlabGroups:
    given = {name: getattr(particles, name) for name in COLUMNS}
    particles.refuse_batch("haloes across ranks")
    if particles.masses is not None and (particles.masses < 0).any():
        raise ValueError("masses contain a negative value; remove those particles")
    dtypes = [None if column is None else str(column.dtype) for column in given.values()]
    team.agree(linking_length=length, box_size=particles.box, min_members=least, dtypes=dtypes)
    return link_slabs(team, particles.positions.detach(), ids, length, particles.box)


def halos_on_ranks(
    team: Communicator, particles: Particles, ids: Tensor, length: float, least: int
) -> HaloCatalog:
    """Every row on every rank, with the labels of this rank's particles."""
    groups = _linked(team, particles, ids, length, least)
    labels, row_of, size = groups.halos(team, least)

    part = Part.of(particles, labels, ids, row_of)
    totals = Totals(team, size, particles)
    totals.anchor(part)
    totals.add(part)
    settings: dict[str, Setting] = {"method": "fof", "linking_length": length, "min_members": least}
    return dataclasses.replace(totals.catalog(lambda: [part], settings), labels=labels)


class _Sent(torch.autograd.Function):
    """Columns in the order of a post's rows. All their gradients go back in one step."""

    @staticmethod
    def forward(
        team: Communicator, to_each: list[int], from_each: list[int], *columns: Tensor
    ) -> Any:
        return tuple(team.exchange(column, to_each, from_each) for column in columns)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.team, ctx.to_each, ctx.from_each = inputs[:3]
        ctx.error = beyond_backward()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        def returned(*plain: Tensor) -> Any:
            with ctx.team.together():
                return _Sent.forward(ctx.team, ctx.from_each, ctx.to_each, *plain)

        return None, None, None, *raise_on_derivative(ctx.error, returned, *gradients)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        raise ctx.error


def own_halos(
    team: Communicator, particles: Particles, ids: Tensor, length: float, least: int
) -> tuple[HaloCatalog, Callable[[Tensor], Tensor]]:
    """Each halo goes whole to one rank, where `member_ids` lists it.

    The function turns a value for each of this rank's particles into one for each of those members.
    """
    rows, labels = _linked(team, particles, ids, length, least).members(team, least)
    given = {name: x for name in COLUMNS if (x := getattr(particles, name)) is not None}
    # A rank that took no part in the backward pass would leave the others waiting.
    team.agree(
        requires_grad=torch.is_grad_enabled() and any(x.requires_grad for x in given.values())
    )
    post = ExchangePlan.to(team, team.rank_for(labels))
    rows = gather(rows, post.rows)

    def sent(*columns: Tensor) -> Any:
        leaving = [gather(column, rows) for column in columns]
        return (
            _Sent.apply(team, post.to_each, post.from_each, *leaving) if team.size > 1 else leaving
        )

    arrived, order = sent(ids)[0].sort()
    groups = lookup(gather(post.send(labels), order), arrived)
    moved: dict[str, Any] = {
        name: gather(x, order) for name, x in zip(given, sent(*given.values()), strict=True)
    }
    here = dataclasses.replace(particles, input_count=len(order), **moved)
    catalog = catalog_from_groups(here, groups, least, {"method": "fof", "linking_length": length})
    listed = catalog._member_lists().members
    catalog = catalog._with(
        {"labels": None, "member_index": None, "member_ids": gather(arrived, listed)}
    )
    return catalog, lambda values: gather(sent(values)[0], gather(order, listed))
