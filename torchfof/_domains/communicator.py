"""The processes that work together, and the collectives between them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchfof._domains.sorting import order_of
from torchfof._memory import is_out_of_memory
from torchfof._ops.ragged import gather

CPU = torch.device("cpu")
MESSAGE_BYTES = 4096


class Communicator:
    """A process group; or, with `alone`, this process by itself. All ranks make it together.

    Args:
        device: that of this rank's particles.

    Attributes:
        wire: the device of what is sent.
        sent: the bytes that `exchange` has sent to other ranks.
    """

    def __init__(self, group: Any = None, alone: bool = False, device: torch.device = CPU) -> None:
        if not alone and not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("call torch.distributed.init_process_group first, on every rank")
        self.group, self.sent, self.wire = group, 0, CPU
        self._over = False  # whether the others know of a failure, or can no longer be told
        self.rank, self.size = (
            (0, 1) if alone else (dist.get_rank(group), dist.get_world_size(group))
        )
        if not alone:
            self.wire = self._choose_wire(device)

    def _choose_wire(self, device: torch.device) -> torch.device:
        # Unlike get_backend, this is always of the form "cpu:gloo,cuda:nccl".
        backends = dict(pair.split(":") for pair in dist.get_backend_config(self.group).split(","))
        if "cpu" not in backends:
            if device.type in backends:
                return device
            bound = (self.group or dist.group.WORLD).bound_device_id  # type: ignore[union-attr]
            return bound or torch.device(next(iter(backends)))
        # Gloo and MPI may not take a GPU's tensors in every collective.
        own_backends = {kind for kind, name in backends.items() if name != backends["cpu"]}
        if own_backends and set(self.gather_values(device.type)) == {device.type} & own_backends:
            return device
        return CPU

    @contextmanager
    def _communicating(self) -> Iterator[None]:
        """Gloo reports a lost peer as a plain RuntimeError, like any failure of this rank's own."""
        try:
            yield
        except RuntimeError as error:
            self._over = True
            if type(error) is not RuntimeError or is_out_of_memory(error):
                raise
            raise dist.DistError(str(error)) from error

    def _roll_call(self, error: Exception | None = None) -> None:
        """Precedes every collective, so that a rank which fails anywhere meets the others here."""
        if self.size == 1:
            return
        first = torch.tensor([self.size if error is None else self.rank], device=self.wire)
        with self._communicating():
            dist.all_reduce(first, dist.ReduceOp.MIN, self.group)
        if (failed := int(first)) == self.size:
            return
        self._over, report = True, b""
        if error is not None and failed == self.rank:
            text = str(error) or type(error).__name__
            report = bytes([is_out_of_memory(error)]) + text.encode(errors="replace")
        padded = list(report[:MESSAGE_BYTES].ljust(MESSAGE_BYTES, b"\0"))
        shared = torch.tensor(padded, dtype=torch.uint8, device=self.wire)
        with self._communicating():
            dist.all_reduce(shared, dist.ReduceOp.MAX, self.group)
        if error is None:
            report = bytes(shared.tolist())
            text = report[1:].rstrip(b"\0").decode(errors="replace")
            kind = torch.OutOfMemoryError if report[0] else ValueError
            raise kind(f"rank {failed} failed: {text}")

    def reduce(self, values: Tensor, how: str = "SUM") -> Tensor:
        if self.size == 1:
            return values
        result = values.detach().to(self.wire, copy=True, memory_format=torch.contiguous_format)
        self._roll_call()
        with self._communicating():
            dist.all_reduce(result, getattr(dist.ReduceOp, how), self.group)
        return result.to(values.device)

    def total(self, values: Tensor) -> Tensor:
        """A sum of floats in the order of the ranks; the network decides that of `reduce`."""
        shares = [len(share) for share in values.flatten().tensor_split(self.size)]
        received = self.exchange(values.flatten(), shares, [shares[self.rank]] * self.size)
        first, *others = received.view(self.size, shares[self.rank])
        return torch.cat(self.gather(sum(others, first))).view_as(values)

    def counts_from(self, counts: list[int]) -> list[int]:
        """How many rows each rank has for this one."""
        ones = [1] * self.size
        return self.exchange(torch.tensor(counts, device=self.wire), ones, ones).tolist()

    def exchange(
        self, rows: Tensor, to_each: list[int], from_each: list[int], out: Tensor | None = None
    ) -> Tensor:
        """`rows` are ordered by the rank that they go to, and the result by its source."""
        if self.size == 1:
            return rows if out is None else out.copy_(rows)
        received = out
        if received is None or received.device != self.wire:
            received = rows.new_empty(sum(from_each), *rows.shape[1:], device=self.wire)
        outgoing = rows.to(self.wire).contiguous()
        self._roll_call()
        with self._communicating():
            dist.all_to_all_single(received, outgoing, from_each, to_each, self.group)
        self.sent += (len(rows) - to_each[self.rank]) * rows[:1].nbytes
        return received.to(rows.device) if out is None else out.copy_(received)

    def gather(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Every rank's rows, on every rank."""
        if self.size == 1:
            return (rows,)
        counts = self.counts_from([len(rows)] * self.size)
        whole = rows.new_zeros(sum(counts), *rows.shape[1:])
        whole.split(counts)[self.rank].copy_(rows)
        return tuple(self.reduce(whole).split(counts))

    def gather_values(self, value: object) -> list[Any]:
        """Every rank's value, by way of JSON."""
        encoded = torch.tensor(list(json.dumps(value).encode()), dtype=torch.uint8)
        return [json.loads(bytes(part.tolist())) for part in self.gather(encoded)]

    def sum_before(self, values: Tensor) -> Tensor:
        """Over the lower ranks."""
        before = torch.zeros_like(values, device=self.wire)
        onward = values.to(self.wire, copy=True)
        self._roll_call()
        with self._communicating():
            if self.rank > 0:
                dist.recv(before, group=self.group, group_src=self.rank - 1)
            if self.rank + 1 < self.size:
                dist.send(onward.add_(before), group=self.group, group_dst=self.rank + 1)
        return before.to(values.device)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails on any rank, it raises on all.

        All raise OutOfMemoryError if one ran out, so that all can try again with less.
        """
        self._over = False
        try:
            yield
        except Exception as error:
            if not self._over:
                self._roll_call(error)
            if is_out_of_memory(error) and not isinstance(error, torch.OutOfMemoryError):
                raise torch.OutOfMemoryError(str(error) or "out of memory") from error
            raise
        self._roll_call()

    def rank_for(self, labels: Tensor) -> Tensor:
        """Spreads them evenly, also if they are all multiples of some number."""
        return ((labels * 0x2545F4914F6CDD1D) >> 33) % self.size

    def agree(self, **values: object) -> None:
        everyone = self.gather_values(values)
        for name in values:
            if len(differing := {str(one[name]) for one in everyone}) > 1:
                raise ValueError(f"the ranks differ in {name}: {' and '.join(sorted(differing))}")


class ExchangePlan:
    """Sends some rows to other ranks, and answers back along the same way."""

    def __init__(self, team: Communicator, rows: Tensor, to_each: list[int]) -> None:
        """`rows` are ordered by the rank that they go to."""
        self.team, self.rows, self.to_each = team, rows, to_each
        self.from_each = team.counts_from(to_each)

    @staticmethod
    def to(team: Communicator, ranks: Tensor, rows: Tensor | None = None) -> "ExchangePlan":
        """Each of the rows, by default all, goes to its entry of `ranks`."""
        order, to_each = order_of(ranks, team.size), ranks.bincount(minlength=team.size).tolist()
        return ExchangePlan(team, order if rows is None else gather(rows, order), to_each)

    def send(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        return self.team.exchange(gather(values, self.rows), self.to_each, self.from_each, out)

    def answer(self, values: Tensor) -> Tensor:
        """An entry for each of `rows`."""
        return self.team.exchange(values, self.from_each, self.to_each)
