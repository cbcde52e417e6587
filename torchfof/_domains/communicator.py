"""Collective operations on a process group, in which a failure on one rank raises on all."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchfof._domains.sorting import radix_argsort
from torchfof._memory import is_out_of_memory
from torchfof._ops.ragged import gather

CPU = torch.device("cpu")
MESSAGE_BYTES = 4096  # of an error message that is passed on to the other ranks


class Communicator:
    """A process group, or with `alone` this process by itself. All ranks create it together.

    Attributes:
        device: the communication device, chosen from the backend and this rank's particles' device.
        bytes_sent: what `exchange` has sent to other ranks.
    """

    def __init__(self, group: Any = None, alone: bool = False, device: torch.device = CPU) -> None:
        if not alone and not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("call torch.distributed.init_process_group first, on every rank")
        self.group, self.bytes_sent, self.device = group, 0, CPU
        self._failure_known = False  # True once the other ranks know, or can no longer be told
        self.rank = 0 if alone else dist.get_rank(group)
        self.size = 1 if alone else dist.get_world_size(group)
        if not alone:
            self.device = self._communication_device(device)

    def _communication_device(self, device: torch.device) -> torch.device:
        # Unlike get_backend, this is always of the form "cpu:gloo,cuda:nccl".
        backends = dict(pair.split(":") for pair in dist.get_backend_config(self.group).split(","))
        if "cpu" not in backends:
            if device.type in backends:
                return device
            bound = (self.group or dist.group.WORLD).bound_device_id  # type: ignore[union-attr]
            return bound or torch.device(next(iter(backends)))
        # Gloo and MPI may not take a GPU's tensors in every collective.
        own_backends = {kind for kind, name in backends.items() if name != backends["cpu"]}
        if not own_backends:
            return CPU
        device_types = set(self.all_gather_values(device.type))
        return device if device_types == {device.type} & own_backends else CPU

    @contextmanager
    def _communicating(self) -> Iterator[None]:
        """Raises DistError for a lost peer, which Gloo reports as a plain RuntimeError."""
        try:
            yield
        except RuntimeError as error:
            self._failure_known = True
            if type(error) is not RuntimeError or is_out_of_memory(error):
                raise
            raise dist.DistError(str(error)) from error

    def _check_for_failure(self, error: Exception | None = None) -> None:
        """Raises if another rank has failed. Every collective, and a failed rank, calls it."""
        if self.size == 1:
            return
        first_failed = torch.tensor([self.size if error is None else self.rank], device=self.device)
        with self._communicating():
            dist.all_reduce(first_failed, dist.ReduceOp.MIN, self.group)
        if (failed := int(first_failed)) == self.size:
            return
        self._failure_known, report = True, b""
        if error is not None and failed == self.rank:
            text = str(error) or type(error).__name__
            report = bytes([is_out_of_memory(error)]) + text.encode(errors="replace")
        padded = list(report[:MESSAGE_BYTES].ljust(MESSAGE_BYTES, b"\0"))
        shared = torch.tensor(padded, dtype=torch.uint8, device=self.device)
        with self._communicating():
            dist.all_reduce(shared, dist.ReduceOp.MAX, self.group)
        if error is None:
            report = bytes(shared.tolist())
            text = report[1:].rstrip(b"\0").decode(errors="replace")
            error_type = torch.OutOfMemoryError if report[0] else ValueError
            raise error_type(f"rank {failed} failed: {text}")

    def all_reduce(self, values: Tensor, operation: str = "SUM") -> Tensor:
        if self.size == 1:
            return values
        result = values.detach().to(self.device, copy=True, memory_format=torch.contiguous_format)
        self._check_for_failure()
        with self._communicating():
            dist.all_reduce(result, getattr(dist.ReduceOp, operation), self.group)
        return result.to(values.device)

    def ordered_sum(self, values: Tensor) -> Tensor:
        """Sums floats in the order of the ranks. In `all_reduce`, the network picks the order."""
        shares = [len(share) for share in values.flatten().tensor_split(self.size)]
        received = self.exchange(values.flatten(), shares, [shares[self.rank]] * self.size)
        first, *others = received.view(self.size, shares[self.rank])
        return torch.cat(self.all_gather(sum(others, first))).view_as(values)

    def exchange_counts(self, counts: list[int]) -> list[int]:
        """Turns the numbers of rows to send to each rank into the numbers to receive."""
        ones = [1] * self.size
        return self.exchange(torch.tensor(counts, device=self.device), ones, ones).tolist()

    def exchange(
        self,
        rows: Tensor,
        send_counts: list[int],
        recv_counts: list[int],
        out: Tensor | None = None,
    ) -> Tensor:
        """An all-to-all of `rows`, sorted by destination. The result is sorted by source."""
        if self.size == 1:
            return rows if out is None else out.copy_(rows)
        received = out
        if received is None or received.device != self.device:
            received = rows.new_empty(sum(recv_counts), *rows.shape[1:], device=self.device)
        outgoing = rows.to(self.device).contiguous()
        self._check_for_failure()
        with self._communicating():
            dist.all_to_all_single(received, outgoing, recv_counts, send_counts, self.group)
        self.bytes_sent += (len(rows) - send_counts[self.rank]) * rows[:1].nbytes
        return received.to(rows.device) if out is None else out.copy_(received)

    def all_gather(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Returns every rank's rows on every rank. Their numbers may differ."""
        if self.size == 1:
            return (rows,)
        counts = self.exchange_counts([len(rows)] * self.size)
        whole = rows.new_zeros(sum(counts), *rows.shape[1:])
        whole.split(counts)[self.rank].copy_(rows)
        return tuple(self.all_reduce(whole).split(counts))

    def all_gather_values(self, value: object) -> list[Any]:
        """Returns every rank's value on every rank, by way of JSON."""
        encoded = torch.tensor(list(json.dumps(value).encode()), dtype=torch.uint8)
        return [json.loads(bytes(part.tolist())) for part in self.all_gather(encoded)]

    def exclusive_scan(self, values: Tensor) -> Tensor:
        """Returns the sum of the values on all lower ranks."""
        before = torch.zeros_like(values, device=self.device)
        onward = values.to(self.device, copy=True)
        self._check_for_failure()
        with self._communicating():
            if self.rank > 0:
                dist.recv(before, group=self.group, group_src=self.rank - 1)
            if self.rank + 1 < self.size:
                dist.send(onward.add_(before), group=self.group, group_dst=self.rank + 1)
        return before.to(values.device)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """If the block fails on any rank, it raises on all.

        All raise OutOfMemoryError if one ran out, so that all can try again with less.
        """
        self._failure_known = False
        try:
            yield
        except Exception as error:
            if not self._failure_known:
                self._check_for_failure(error)
            if is_out_of_memory(error) and not isinstance(error, torch.OutOfMemoryError):
                raise torch.OutOfMemoryError(str(error) or "out of memory") from error
            raise
        self._check_for_failure()

    def rank_for(self, labels: Tensor) -> Tensor:
        """Hashes labels evenly onto ranks, with the multiplier of xorshift64*."""
        return ((labels * 0x2545F4914F6CDD1D) >> 33) % self.size

    def require_equal(self, **values: object) -> None:
        everyone = self.all_gather_values(values)
        for name in values:
            if len(differing := {str(one[name]) for one in everyone}) > 1:
                raise ValueError(f"the ranks differ in {name}: {' and '.join(sorted(differing))}")


class ExchangePlan:
    """Which rows this rank sends to each other rank, for use in both directions."""

    def __init__(self, comm: Communicator, rows: Tensor, send_counts: list[int]) -> None:
        """`rows` are indices into the values that will be sent, sorted by destination."""
        self.comm, self.rows, self.send_counts = comm, rows, send_counts
        self.recv_counts = comm.exchange_counts(send_counts)

    @staticmethod
    def to_ranks(comm: Communicator, ranks: Tensor, rows: Tensor | None = None) -> "ExchangePlan":
        """Plans to send each of the `rows`, by default all, to its entry of `ranks`."""
        order = radix_argsort(ranks, comm.size)
        send_counts = ranks.bincount(minlength=comm.size).tolist()
        return ExchangePlan(comm, order if rows is None else gather(rows, order), send_counts)

    def send(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        outgoing = gather(values, self.rows)
        return self.comm.exchange(outgoing, self.send_counts, self.recv_counts, out)

    def send_back(self, values: Tensor) -> Tensor:
        """Sends a value for each received row back. The result is in the order of `rows`."""
        return self.comm.exchange(values, self.recv_counts, self.send_counts)
