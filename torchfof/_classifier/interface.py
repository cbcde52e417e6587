"""The interface that all inputs of a classifier share."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from torchfof._classifier.candidates import Candidates, find_candidates
from torchfof._classifier.lattice import Lattice
from torchfof._data.snapshot import Snapshot
from torchfof._finders.seeds import scaled_b
from torchfof._finders.spheres import overdensity_of

if TYPE_CHECKING:
    from torchfof._classifier.architecture import Architecture

Names = Callable[["Architecture"], tuple[str, ...]]


@dataclass(frozen=True)
class InputContext:
    """Everything that an input may compute its channels from."""

    snapshot: Snapshot
    lattice: Lattice
    architecture: "Architecture"
    definition: str
    selected: Tensor | None = None
    """[M], the lattice sites that get detail channels, once an input has selected them."""

    @functools.cached_property
    def candidates(self) -> Candidates:
        """The particles that the continuous inputs describe."""
        return find_candidates(self.snapshot, self.lattice, self.architecture.density_cut)

    @property
    def length_unit(self) -> float:
        """In Mpc/h. In this unit a halo of given membership has one size under every definition."""
        overdensity = float(overdensity_of(self.snapshot, self.definition))
        return self.lattice.spacing * scaled_b(1.0, overdensity)


@dataclass(frozen=True)
class Input:
    """One entry of `Architecture.inputs`: its channels' names, and how to compute them.

    Attributes:
        compute: returns a tensor for each name. A selecting input adds the key "selected".
        vectors, scalars: name the [N, 3] and [N] channels of all sites, in the lattice's order.
        details: names the [M] channels of the selected sites.
        continuous: whether it needs no groups and has no jumps. Its sites are the `candidates`.
        offsets, flows: name its [3, M] vectors that hint at the host's position and velocity.
        selection_priority: above 0 if it can select sites. The input with the highest does.
        max_embedding: limits the channels in which details enter an unpruned V-Net.
        cache_keys: the architecture's fields, besides the radii, that its channels depend on.
    """

    compute: Callable[[InputContext], dict[str, Tensor]]
    vectors: tuple[str, ...] = ()
    scalars: tuple[str, ...] = ()
    details: Names = lambda _: ()
    continuous: bool = False
    offsets: Names = lambda _: ()
    flows: Names = lambda _: ()
    selection_priority: int = 0
    max_embedding: int = 9
    cache_keys: tuple[str, ...] = ()
