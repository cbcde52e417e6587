"""A series of outputs so far, and the checks that the next is of the same run and follows soon."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfof._data.inputs import as_box, as_count
from torchfof._data.snapshot import Snapshot, particles_of, warn_of_particle_mesh
from torchfof._finders.bound import BoundScales
from torchfof._finders.spheres import require_fields
from torchfof._io.snapshots.units import warn
from torchfof._ops.derivatives import active_transforms, unsupported
from torchfof._tracks.hosts import place
from torchfof._tracks.state import Tracks

# The largest ratio of scale factors in a step. docs/accuracy/tracks.md shows what more would cost.
LONGEST_STEP = 1.2
# A step that is this many times its neighbor, both in a and in its logarithm, may lack an output.
GAP_RATIO = 1.8
# Haloes of one run keep far more of their particles together, and those of two runs far fewer.
MIN_KEPT_FRACTION = 0.4
# A group of this size is likely to have satellites, and among this many that fraction is reliable.
MANY_PARTICLES = 1000


@dataclass
class Series:
    """The arguments of `track_halos`, and what it knows of the outputs so far."""

    b: float
    min_members: int
    softening: float | None
    orphans: bool
    properties: bool
    from_all_ranks: Callable[[Tensor], Tensor] = lambda values: values
    tracks: Tracks = field(default_factory=lambda: Tracks.new(0))
    links: Tensor = field(default_factory=lambda: torch.empty(0, 2, dtype=torch.int64))
    """The tracks of the output before the last, each with that of its descendant or -1."""
    born: int = 0
    times: list[float] = field(default_factory=list)
    run: list[float] = field(default_factory=list)

    def check(self, snapshot: Snapshot) -> BoundScales:
        """Raises unless the snapshot, or any part of it, can be an output of this run."""
        if as_count(self.min_members, "min_members") < 2:
            raise ValueError("one particle cannot be bound; give a min_members of 2 or more")
        box = as_box(particles_of(snapshot).box, snapshot.positions.shape[1])
        cosmology = vars(snapshot.cosmology) if snapshot.cosmology else {}
        if active_transforms(self.b, self.softening, *(vars(snapshot) | cosmology).values()):
            raise unsupported("differentiate or vmap track_halos", "detach its arguments")
        require_fields(snapshot, "ids", user="following haloes")
        scales, run = (
            BoundScales.of(snapshot, self.b, self.softening),
            [*box, float(cosmology["omega_matter"])],
        )
        self.run = self.run or run
        if not all(math.isclose(*pair, rel_tol=1e-5) for pair in zip(run, self.run, strict=True)):
            raise ValueError("the outputs differ in their box or Omega_m; give those of one run")
        return scales

    def begin(self, snapshot: Snapshot) -> BoundScales:
        """Checks the next output's header, and adds its time."""
        scales, last = self.check(snapshot), max(self.times, default=0)
        if (time := float(snapshot.scale_factor or 0)) <= last:
            raise ValueError(f"a = {time:g} follows a = {last:g}; give outputs from early to late")
        if not self.times:
            warn_of_particle_mesh(snapshot, "track_halos", "miss satellites; use an N-body run")
        self.times.append(time)
        steps = list(itertools.pairwise(self.times))
        if [late for early, late in steps if late > LONGEST_STEP * early][:1] == [time]:
            warn(
                f"the outputs at a = {last:g} and {time:g} are far apart, so satellites will be "
                f"missed; give outputs whose scale factors differ by under {LONGEST_STEP - 1:.0%}"
            )
        # The first step is compared with the second, and each other one with that before it.
        for (early, late), (start, end) in itertools.permutations(steps[-2:], 2):
            ratio = min(math.log(late / early, end / start), (late - early) / (end - start))
            if ratio > GAP_RATIO and (late == time or early == self.times[0]):
                warn(f"an output seems to be missing between a = {early:g} and {late:g}")
        return scales

    def place(self, index: Tensor, labels: Tensor, sizes: Tensor) -> tuple[Tracks, Tensor]:
        """Calls `place` for sources at this `index`, and checks them and the groups' `sizes`."""
        if len(self.times) == 1 and (self.from_all_ranks(sizes) >= MANY_PARTICLES).any():
            warn(
                f"the first output has groups of over {MANY_PARTICLES} particles, whose satellites "
                "were not seen to fall in and will be missed; start from an earlier output"
            )
        tracks, group, kept = place(self.tracks.with_sources(index), labels)
        sums = torch.stack([kept, self.tracks.sources.sizes[self.tracks.mass > 0].sum()])
        together, total = self.from_all_ranks(sums[None]).sum(0).tolist()
        if together < MIN_KEPT_FRACTION * total:
            finding = (
                f"the haloes of a = {self.times[-2]:g} keep only {together / total:.0%} of their "
                "particles together in the next output; give outputs of one run, with the same IDs"
            )
            if total >= MANY_PARTICLES:
                raise ValueError(finding)
            warn(finding)
        return tracks, group

    def new_numbers(self, first_members: Tensor) -> Tensor:
        """Numbers the haloes that are born in the order of their first members, on any ranks."""
        everyone = self.from_all_ranks(first_members).sort().values
        self.born += len(everyone)
        return self.born - len(everyone) + torch.searchsorted(everyone, first_members)

    def end(self) -> None:
        if len(self.times) < 2:
            warn("satellites take two outputs or more to find; give a series, or use `bound`")
