"""What the emulated GPU was asked to do."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest import mock

import torch

from emulator.runtime import native
from torchfof._ops.library import operator_names


@dataclass(frozen=True)
class Launch:
    """Instructions are those of the PTX, before ptxas has optimized it."""

    symbol: str
    threads: int
    instructions: int
    float64: int
    """Arithmetic, comparisons and conversions; not loads, stores and moves."""
    issued: int
    """Counted once for each warp, however many of its 32 lanes take part."""
    longest_thread: int


@dataclass
class Counts:
    launches: list[Launch] = field(default_factory=list)
    """Of the library's own kernels and CUB's, not of PyTorch's."""
    synchronizations: int = 0
    """How often the host waited for queued work, in the library or in PyTorch."""

    @property
    def instructions(self) -> int:
        return sum(launch.instructions for launch in self.launches)

    @property
    def longest_thread(self) -> int:
        return max((launch.longest_thread for launch in self.launches), default=0)

    @property
    def float64_share(self) -> float:
        return sum(launch.float64 for launch in self.launches) / max(self.instructions, 1)

    @property
    def busy_lanes(self) -> float:
        """The share of a warp's lanes that take part in an instruction."""
        return self.instructions / max(32 * sum(launch.issued for launch in self.launches), 1)


@contextmanager
def counting() -> Iterator[Counts]:
    """The counts are filled in at the end. The order of the threads is seeded, so they repeat."""
    counts = Counts()
    native().emulator_seed(0)
    native().emulator_start_trace()
    try:
        yield counts
    finally:
        for kind, *words in map(str.split, native().emulator_stop_trace().decode().splitlines()):
            if kind == "wait":
                counts.synchronizations += 1
            else:
                counts.launches.append(Launch(words[-1], *map(int, words[:-1])))


@contextmanager
def around_operators(context: Callable[[str], AbstractContextManager[object]]) -> Iterator[None]:
    """Within it, each of torchfof's operators runs on the device within `context` of its name."""

    def wrapped(name):
        operator = getattr(torch.ops.torchfof_cuda, name)

        def call(*arguments):
            with context(name):
                return operator(*arguments)

        return call

    with ExitStack() as stack:
        for name in operator_names():
            stack.enter_context(mock.patch.object(torch.ops.torchfof_cuda, name, wrapped(name)))
        yield
