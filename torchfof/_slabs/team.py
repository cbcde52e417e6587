"""The processes that work together, and the collectives between them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Team:
    """A process group; or, with `alone`, this process by itself.

    Attributes:
        sent: the bytes that `exchange` has sent to other ranks.
    """

    def __init__(self, group: Any = None, alone: bool = False) -> None:
        if not alone and not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("call torch.distributed.init_process_group first, on every rank")
        self.group, self.sent = group, 0
        self.rank, self.size = (
            (0, 1) if alone else (dist.get_rank(group), dist.get_world_size(group))
        )
        on_gpu = not alone and "gloo" not in dist.get_backend(group)
        self.wire = (
            torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")
        )

    def reduce(self, values: Tensor, how: str = "SUM") -> Tensor:
        if self.size == 1:
            return values
        result = values.detach().to(self.wire, copy=True, memory_format=torch.contiguous_format)
        dist.all_reduce(result, getattr(dist.ReduceOp, how), self.group)
        return result.to(values.device)

    def counts_from(self, counts: list[int]) -> list[int]:
        """How many rows each rank has for this one."""
        ones = [1] * self.size
        return self.exchange(torch.tensor(counts, device=self.wire), ones, ones).tolist()

    def exchange(self, rows: Tensor, to_each: list[int], from_each: list[int]) -> Tensor:
        """`rows` are ordered by the rank that they go to, and the result by its source."""
        if self.size == 1:
            return rows
        received = rows.new_empty(sum(from_each), *rows.shape[1:], device=self.wire)
        dist.all_to_all_single(
            received, rows.to(self.wire).contiguous(), from_each, to_each, self.group
        )
        self.sent += (len(rows) - to_each[self.rank]) * rows[:1].nbytes
        return received.to(rows.device)

    def gather(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Every rank's rows, on every rank."""
        if self.size == 1:
            return (rows,)
        counts = self.counts_from([len(rows)] * self.size)
        whole = rows.new_zeros(sum(counts), *rows.shape[1:])
        whole.split(counts)[self.rank].copy_(rows)
        return self.reduce(whole).split(counts)

    def gather_values(self, value: object) -> list[Any]:
        """Every rank's value, by way of JSON."""
        encoded = torch.tensor(list(json.dumps(value).encode()), dtype=torch.uint8)
        return [json.loads(bytes(part.tolist())) for part in self.gather(encoded)]

    def sum_before(self, values: Tensor) -> Tensor:
        """Over the lower ranks."""
        before = torch.zeros_like(values, device=self.wire)
        if self.rank > 0:
            dist.recv(before, group=self.group, group_src=self.rank - 1)
        if self.rank + 1 < self.size:
            dist.send(before + values.to(self.wire), group=self.group, group_dst=self.rank + 1)
        return before.to(values.device)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block, which holds no collective, fails on any rank, it raises on all."""
        try:
            yield
        except Exception as error:
            self.gather_values(str(error) or type(error).__name__)
            raise
        for rank, message in enumerate(self.gather_values(None)):
            if message is not None:
                raise ValueError(f"rank {rank} failed: {message}")

    def agree(self, **values: object) -> None:
        everyone = self.gather_values(values)
        for name in values:
            if len(differing := {str(one[name]) for one in everyone}) > 1:
                raise ValueError(f"the ranks differ in {name}: {' and '.join(sorted(differing))}")
