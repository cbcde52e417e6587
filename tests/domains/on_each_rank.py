"""Checks `torchfof.distributed` against one process, in groups of 1 rank and more.

Each rank runs this, with the type of device as its argument.
"""

import os
import sys
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from oracles import clumps

import torchfof
from torchfof._domains import slabs_on_ranks
from torchfof._domains.communicator import Communicator


def cases():
    rng = np.random.default_rng(0)
    scattered = clumps(rng, 3000, 3) + rng.integers(-2, 3, (3000, 3))
    along = np.linspace(0, 1, 400, endpoint=False)
    ring = np.stack([along, 0.5 + 0.3 * np.sin(2 * np.pi * along), along], 1)
    zigzag = np.stack(
        [0.5 + 0.45 * np.sin(60 * np.linspace(0, 1, 6000)), np.linspace(0, 0.8, 6000)], 1
    )
    yield scattered, 0.03, 1.0
    yield scattered.astype(np.float32), 0.05, (None, 1.0, 1.0)
    yield np.concatenate([ring, rng.random((500, 3))]), 0.02, 1.0  # through every slab, and closed
    yield np.concatenate([zigzag, rng.random((100, 2))]), 0.006, None
    yield rng.random((12, 3)), 0.45, 1.0  # slabs thinner than the linking length
    yield np.ones((50, 3)), 0.1, 1.0
    yield np.zeros((0, 3)), 0.1, 1.0


def loss(catalog):
    columns = (
        catalog.position,
        catalog.velocity,
        catalog.mass,
        catalog.rms_radius,
        catalog.velocity_dispersion,
    )
    return sum(column.sin().sum() for column in columns)


def check(group, device, positions, length, box_size):
    torch.manual_seed(0)
    count, size, rank = len(positions), dist.get_world_size(group), dist.get_rank(group)
    x = torch.tensor(positions, device=device)
    inputs = [
        part.requires_grad_() for part in (x, torch.randn_like(x), 1 + torch.rand(count).to(x))
    ]
    ids = 2**40 - 2**41 * (torch.arange(count) < 5) + 3 * torch.arange(count)
    ids = ids.to(device)
    # From three ranks on, the last one is empty.
    own = (torch.randint(size - (size > 2), (count,)) == rank).nonzero()[:, 0].flip(0)

    found = torchfof.distributed.fof(x[own], ids[own], length, box_size=box_size, group=group)
    assert torch.equal(found, ids[torchfof.fof(x, length, box_size=box_size)][own])

    search = {"linking_length": length, "box_size": box_size, "min_members": 3}
    whole = torchfof.find_halos(x, velocities=inputs[1], masses=inputs[2], **search)
    x, v, m = shares = [part[own] for part in inputs]
    catalog = torchfof.distributed.find_halos(
        x, ids[own], velocities=v, masses=m, group=group, **search
    )
    assert torch.equal(catalog.labels, whole.labels[own])
    for name in ("size", "mass", "position", "velocity", "rms_radius", "velocity_dispersion"):
        torch.testing.assert_close(
            getattr(catalog, name), getattr(whole, name), rtol=1e-6, atol=1e-7
        )
    again = torchfof.distributed.find_halos(
        x, ids[own], velocities=v, masses=m, group=group, **search
    )
    assert all(torch.equal(again[name], catalog[name]) for name in catalog.columns)
    assert catalog.position.device == x.device
    if whole.rms_radius.all():
        expected = [gradient[own] for gradient in torch.autograd.grad(loss(whole), inputs)]
        torch.testing.assert_close(
            torch.autograd.grad(loss(catalog), shares, retain_graph=True), expected
        )

    mine = torchfof.distributed.find_halos(
        x, ids[own], velocities=v, masses=m, group=group, gather=False, **search
    )
    names = ids[whole.member_index[whole.member_offset[:-1]]].tolist()
    rows = [names.index(name) for name in mine.member_ids[mine.member_offset[:-1]].tolist()]
    everyone = Communicator(group, device=device).all_gather_values(rows)
    assert sorted(row for part in everyone for row in part) == list(range(len(whole)))
    assert len(whole) < 50 or size == 1 or len(mine) < 0.7 * len(whole)
    assert all(torch.equal(mine[name], whole[rows][name]) for name in whole.columns)
    assert torch.equal(mine.member_ids, ids[whole[rows].member_index])
    if whole.rms_radius.all():
        torch.testing.assert_close(torch.autograd.grad(loss(mine), shares), expected)


def check_bad_input(rank, good, ids):
    for axis in range(3):
        positions = good.clone()
        positions[3, axis] = torch.nan if rank == 1 else 0
        with pytest.raises(ValueError, match="NaN"):
            torchfof.distributed.fof(positions, ids, 0.1)
    with pytest.raises((TypeError, ValueError), match="ids must be integers"):
        torchfof.distributed.fof(good, ids.float() if rank == 1 else ids, 0.1)
    with pytest.raises(ValueError, match="ranks differ in linking_length"):
        torchfof.distributed.find_halos(good, ids, 0.1 + rank)
    speeds = good * (torch.nan if rank == 1 else 1)
    with pytest.raises(ValueError, match="velocities contain NaN"):
        torchfof.distributed.find_halos(good, ids, 0.5, velocities=speeds)


def check_no_memory(rank, good, ids):
    def link(*arguments):
        return torch.empty(2**58, device=good.device) if rank == 1 else real.fof(*arguments)

    real = slabs_on_ranks.native
    with (
        mock.patch.object(slabs_on_ranks, "native", mock.Mock(fof=link)),
        pytest.raises(torch.OutOfMemoryError) as caught,
    ):
        torchfof.distributed.fof(good, ids, 0.1)
    assert ("rank 1 failed" in str(caught.value)) == (rank != 1)

    def exchange(comm, rows, send_counts, recv_counts, out=None, real=Communicator.exchange):
        huge = rank == 1 and rows.is_floating_point()
        return real(
            comm, rows, send_counts, *(([2**55] * comm.size,) if huge else (recv_counts, out))
        )

    with (
        mock.patch.object(Communicator, "exchange", exchange),
        pytest.raises(torch.OutOfMemoryError),
    ):
        torchfof.distributed.fof(good, ids, 0.1)


def check_derivatives(good, ids, gather):
    """A second derivative or a tangent would need the other ranks' too."""

    def radius(x):
        return torchfof.distributed.find_halos(x, ids, 0.5, gather=gather).rms_radius.sum()

    functional = torch.autograd.functional
    torch.testing.assert_close(torch.func.grad(radius)(good), functional.jacobian(radius, good))
    for route in (
        lambda: functional.jvp(radius, good, good),
        lambda: functional.vhp(radius, good, good),
        lambda: torch.func.jvp(radius, (good,), (good,)),
        lambda: torch.vmap(radius)(good[None]),
    ):
        with pytest.raises(NotImplementedError, match="torchfof cannot"):
            route()


def check_order_of_sums(rank, device):
    terms = torch.randn(dist.get_world_size(), 3, 101, generator=torch.Generator().manual_seed(0))
    total = Communicator(device=device).ordered_sum(terms[rank].to(device))
    assert torch.equal(total.cpu(), sum(terms))


if __name__ == "__main__":
    kind = sys.argv[1]
    # The current GPU stays the first on every rank, and must not be used.
    device = torch.device(kind, int(os.environ["RANK"])) if kind == "cuda" else torch.device(kind)
    dist.init_process_group("gloo" if kind == "cpu" and torch.cuda.is_available() else None)
    rank, count = dist.get_rank(), dist.get_world_size()
    for size in range(1, count + 1):
        group = dist.new_group(list(range(count - size, count)))
        for case in cases() if dist.get_rank(group) >= 0 else ():
            check(group, device, *case)
    particles = torch.rand(40, 3, device=device), torch.arange(40, device=device) + 40 * rank
    check_bad_input(rank, *particles)
    check_no_memory(rank, *particles)
    for gather in (True, False):
        check_derivatives(*particles, gather)
    check_order_of_sums(rank, device)
    print("checked")
    dist.destroy_process_group()
