"""The friends-of-friends catalog of particles that are spread over ranks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._data.inputs import Particles
from torchfof._domains.communicator import Communicator, ExchangePlan
from torchfof._domains.halo_sums import HaloSums, MemberChunk, only_backward_error
from torchfof._domains.slabs_on_ranks import SlabGroups, link_slabs
from torchfof._finders.measure import catalog_from_groups
from torchfof._ops.derivatives import raise_on_derivative
from torchfof._ops.lookup import lookup
from torchfof._ops.ragged import gather

PARTICLE_FIELDS = ("positions", "velocities", "masses")


def _check_and_link(
    comm: Communicator, particles: Particles, ids: Tensor, length: float, min_members: int
) -> SlabGroups:
    given = {name: getattr(particles, name) for name in PARTICLE_FIELDS}
    particles.refuse_batch("haloes across ranks")
    if particles.masses is not None and (particles.masses < 0).any():
        raise ValueError("masses contain a negative value; remove those particles")
    dtypes = [None if column is None else str(column.dtype) for column in given.values()]
    settings = {"linking_length": length, "box_size": particles.box, "min_members": min_members}
    comm.require_equal(**settings, dtypes=dtypes)
    return link_slabs(comm, particles.positions.detach(), ids, length, particles.box)


def replicated_catalog(
    comm: Communicator, particles: Particles, ids: Tensor, length: float, min_members: int
) -> HaloCatalog:
    """Returns the whole catalog on every rank, with the labels of this rank's particles."""
    groups = _check_and_link(comm, particles, ids, length, min_members)
    labels, row_of_label, size = groups.halos(comm, min_members)

    chunk = MemberChunk.of(particles, labels, ids, row_of_label)
    sums = HaloSums(comm, size, particles)
    sums.anchor(chunk)
    sums.add(chunk)
    settings: dict[str, Setting] = {
        "method": "fof",
        "linking_length": length,
        "min_members": min_members,
    }
    return dataclasses.replace(sums.catalog(lambda: [chunk], settings), labels=labels)


class _Exchange(torch.autograd.Function):
    """A differentiable all-to-all of several columns, whose gradients go back in one step."""

    @staticmethod
    def forward(
        comm: Communicator, send_counts: list[int], recv_counts: list[int], *columns: Tensor
    ) -> Any:
        return tuple(comm.exchange(column, send_counts, recv_counts) for column in columns)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.comm, ctx.send_counts, ctx.recv_counts = inputs[:3]
        ctx.error = only_backward_error()

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> Any:
        def send_back(*plain: Tensor) -> Any:
            with ctx.comm.failing_together():
                return _Exchange.forward(ctx.comm, ctx.recv_counts, ctx.send_counts, *plain)

        return None, None, None, *raise_on_derivative(ctx.error, send_back, *grad_outputs)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        raise ctx.error


def scattered_catalog(
    comm: Communicator, particles: Particles, ids: Tensor, length: float, min_members: int
) -> tuple[HaloCatalog, Callable[[Tensor], Tensor]]:
    """Sends each halo's members to one rank, and returns the catalog of this rank's haloes.

    Also returns a function that turns a value per input particle into one per listed member.
    """
    slab_groups = _check_and_link(comm, particles, ids, length, min_members)
    members, labels = slab_groups.members(comm, min_members)
    del slab_groups
    given = {name: x for name in PARTICLE_FIELDS if (x := getattr(particles, name)) is not None}
    # A rank that took no part in the backward pass would leave the others waiting.
    requires_grad = any(x.requires_grad for x in given.values())
    comm.require_equal(requires_grad=torch.is_grad_enabled() and requires_grad)
    plan = ExchangePlan.to_ranks(comm, comm.rank_for(labels))
    members = gather(members, plan.rows)

    def send(*columns: Tensor) -> Any:
        outgoing = [gather(column, members) for column in columns]
        if comm.size == 1:
            return outgoing
        return _Exchange.apply(comm, plan.send_counts, plan.recv_counts, *outgoing)

    arrived_ids, order = send(ids)[0].sort()
    groups = lookup(gather(plan.send(labels), order), arrived_ids)
    moved: dict[str, Any] = {
        name: gather(x, order) for name, x in zip(given, send(*given.values()), strict=True)
    }
    arrived = dataclasses.replace(particles, input_count=len(order), **moved)
    settings: dict[str, Setting] = {"method": "fof", "linking_length": length}
    catalog = catalog_from_groups(arrived, groups, min_members, settings)
    listed = catalog._member_lists().members
    member_ids = gather(arrived_ids, listed)
    catalog = dataclasses.replace(catalog, labels=None, member_index=None, member_ids=member_ids)
    return catalog, lambda values: gather(send(values)[0], gather(order, listed))
