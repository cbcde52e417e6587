"""`torchfof.distributed.fof` on one rank and on two, of one thread each."""

import functools
import tempfile
from argparse import Namespace
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch.multiprocessing.spawn import spawn

import torchfof
from benchmarks.inputs import box, side_of, spacing_of, tiled
from benchmarks.measure import Job, best_times, print_table
from torchfof._domains.communicator import Communicator
from torchfof._domains.slabs_on_ranks import link_slabs


def _compare(snapshot: torchfof.Snapshot, alone: object) -> tuple[dict[str, float], float]:
    """Seconds as the first rank sees them, and the bytes sent for each particle."""
    rank, length, side = dist.get_rank(), 0.2 * spacing_of(snapshot), side_of(snapshot)
    x, ids = snapshot.positions, torch.arange(len(snapshot))
    share = x.chunk(2)[rank], ids.chunk(2)[rank]

    def in_step(job: Job, takes_part: bool) -> None:
        if takes_part:
            job()
        dist.barrier()

    together = functools.partial(torchfof.distributed.fof, linking_length=length, box_size=side)
    jobs: dict[str, Job] = {
        "plain": lambda: in_step(lambda: torchfof.fof(x, length, box_size=side), rank == 0),
        "one": lambda: in_step(lambda: together(x, ids, group=alone), rank == 0),
        "two": lambda: in_step(lambda: together(*share), True),
    }
    # One round at a time, so that both ranks make the same calls.
    rounds = [best_times(jobs, 1) for _ in range(3)]
    comm = Communicator()
    groups = link_slabs(comm, *share, length, (side,) * 3)
    if not torch.equal(
        groups.to_source_ranks(groups.label), torchfof.fof(x, length, box_size=side).chunk(2)[rank]
    ):
        raise SystemExit("two ranks found other groups than fof")
    sent = comm.all_reduce(torch.tensor(comm.bytes_sent)).item()
    return {name: min(one[name] for one in rounds) for name in jobs}, sent / len(x)


def _on_rank(rank: int, options: Namespace, store: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    alone, snapshot = (
        dist.new_group([0]),
        tiled(box(options.data, "fine"), 1 if options.quick else 4, bare=True),
    )
    orders = {
        "ID order": torch.arange(len(snapshot)),
        "random": torch.randperm(len(snapshot), generator=torch.Generator().manual_seed(0)),
        "already in slabs": (snapshot.positions[:, 0] > side_of(snapshot) / 2)
        .byte()
        .argsort(stable=True),
    }

    def rows() -> Iterator[list[object]]:
        for name, order in orders.items():
            seconds, sent = _compare(
                torchfof.Snapshot(snapshot.positions[order], box_size=snapshot.box_size), alone
            )
            yield [
                name,
                seconds["two"],
                seconds["one"] / seconds["two"],
                seconds["plain"] / seconds["two"],
                sent,
            ]

    found = list(rows())
    if rank == 0:
        header = ["Shares", "Seconds", "Times one rank", "Times `fof`", "Bytes sent a particle"]
        print_table(f"{len(snapshot)} particles on two ranks", header, found)
    dist.destroy_process_group()


def run(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        spawn(_on_rank, (options, f"{folder}/store"), 2)
