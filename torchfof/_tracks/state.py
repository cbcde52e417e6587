"""What is carried from one output to the next."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.ragged import RaggedLists, gather, offsets_of


@dataclass(frozen=True)
class Tracks:
    """A row for each halo and orphan that is followed, in the order of their numbers."""

    number: Tensor
    """Its `track`, or -1 until it has been found bound. `parent` holds such numbers too."""
    parent: Tensor
    mass: Tensor
    """The bound mass, which is 0 for an orphan."""
    peak_mass: Tensor
    peak_vmax: Tensor
    infall: Tensor
    sources: RaggedLists
    """The IDs or indices that it may keep, the most bound first. Only an orphan's are shared."""

    def __len__(self) -> int:
        return len(self.number)

    @staticmethod
    def new(count: int, device: torch.device | None = None) -> "Tracks":
        none = torch.full((count,), -1, device=device)
        zero = torch.zeros(count, dtype=torch.float64, device=device)
        sources = RaggedLists(none[:0], none.new_zeros(count + 1))
        return Tracks(none, none, zero, zero, zero, zero + math.nan, sources)

    def table(self) -> dict[str, Tensor]:
        return vars(self) | {"sizes": self.sources.sizes, "sources": self.sources.members}

    @staticmethod
    def from_tables(*tables: dict[str, Tensor], device: torch.device | None = None) -> "Tracks":
        whole = {name: torch.cat([part[name].to(device) for part in tables]) for name in tables[0]}
        sources = RaggedLists(whole.pop("sources"), offsets_of(whole.pop("sizes")))
        return Tracks(**whole, sources=sources)

    def take(self, rows: Tensor) -> "Tracks":
        columns = {name: gather(x, rows) for name, x in vars(self).items() if name != "sources"}
        return Tracks(**columns, sources=self.sources.take(rows))

    def with_sources(self, members: Tensor) -> "Tracks":
        """Names the same particles in another way."""
        return dataclasses.replace(self, sources=RaggedLists(members, self.sources.offsets))
