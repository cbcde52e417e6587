"""The expected haloes of an N-body run, spread over the particles of a snapshot."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfof._data import mass_basis
from torchfof._data.cosmology import Cosmology
from torchfof._data.inputs import Array, as_number
from torchfof._data.record import Record
from torchfof._data.snapshot import Units
from torchfof._ops.derivatives import all_true, once_differentiable

Occupation = Callable[[Tensor], Tensor]
# A positive edge below this is taken for the logarithm of a mass, given by mistake.
MAX_LOG_MASS = 30
# Without a fit, every host is taken to be certain, which leaves out some of the shot noise.
UNFITTED_SELF_PAIRS = (1.0, 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class HaloField(Record):
    """What `halo_field` returns: a row for each particle, in the snapshot's order.

    A halo of n members is counted 1/n times by each of them. So each particle stands for a small
    number of haloes, and any sum over haloes becomes a sum over particles, which has no jumps.
    `mass_function`, `paint`, `redshift_space` and `power_multipoles` take it like a catalog.

    Attributes:
        position: [N, 3], where the particle's host is expected to be, in comoving Mpc/h.
        velocity: [N, 3], the host's expected peculiar velocity, in km/s.
        probability: [N], the probability of a host of 25 members or more.
        particle_mass: a 0-d tensor, in Msun/h.
        definition: the mass definition, such as "m200b".
        box_size, scale_factor, cosmology, units: those of the snapshot.
    """

    position: Tensor
    velocity: Tensor
    probability: Tensor
    particle_mass: Tensor
    definition: str
    box_size: float
    scale_factor: float | None
    cosmology: Cosmology | None
    units: Units
    _mixture: Tensor
    """[N, K], the probability of a host under each triangle of `mass_basis`."""
    _self_pairs: tuple[float, float] | None
    """The two coefficients of `_host_weights`, which training fits to the measured shot noise."""

    def __len__(self) -> int:
        return len(self.position)

    def __repr__(self) -> str:
        return f"HaloField({len(self)} particles on {self.position.device}, {self.definition})"

    def _at_particles(self, per_triangle: Tensor) -> Tensor:
        return per_triangle.to(self._mixture.dtype) @ self._mixture.T

    def number(self, edges: Sequence[float] | Array) -> Tensor:
        """[B, N]: the haloes in each bin of mass that each particle stands for.

        Args:
            edges: [B + 1], ascending, in Msun/h. The last may be infinite. A host of n members
                counts as anywhere within half a particle mass of its own.

        Raises:
            ValueError: the edges do not ascend, or are negative.
        """
        listed = edges if np.iterable(edges) else ()
        values = [as_number(edge, torch.float64, self.position.device) for edge in listed]
        if len(values) < 2 or not all_true((masses := torch.stack(values)).diff() > 0):
            raise ValueError("edges must be two or more masses in Msun/h, in ascending order")
        if not all_true((masses == 0) | (masses >= MAX_LOG_MASS)):
            raise ValueError("edges are masses in Msun/h; give those, not their logarithms")
        # The limit keeps a derivative from meeting infinity.
        members = masses.clamp(max=1e30) / self.particle_mass.double()
        return self._at_particles(-mass_basis.halos_above(members).diff(dim=0))

    def expect(self, occupation: Occupation | None = None) -> Tensor:
        """[N]: the galaxies, or whatever else haloes carry, that each particle stands for.

        Args:
            occupation: from float64 masses [Q] in Msun/h to what a halo of each holds on average.
                It may return [..., Q], which gives [..., N]. By default 1, which counts haloes.
        """
        particle_mass = self.particle_mass.double()
        members, weights, slopes = mass_basis.occupation_rule(particle_mass.device)
        if occupation is None:
            return self._at_particles(weights.sum(0))
        masses = members * particle_mass.detach()
        values = occupation(masses)
        if not isinstance(values, Tensor) or values.shape[-1:] != masses.shape:
            raise ValueError("an occupation must return a tensor with a value for each mass")
        if not all_true(values.isfinite()):
            raise ValueError(
                "the occupation is NaN or infinite for some masses; clamp its argument"
            )
        # The derivative by the particle mass moves the triangles under the occupation, and not the
        # masses. So it counts the haloes that cross a step, where the occupation's own slope is 0.
        log_change = once_differentiable(
            "an occupation by the particle mass", (particle_mass / particle_mass.detach()).log()
        )
        return self._at_particles(values.double() @ (weights + log_change * slopes))

    def _self_pair_terms(self, weights: Tensor) -> Tensor:
        """[2, ..., N]: the terms of `_host_weights`, without their fitted coefficients.

        The first is the mean weight per halo, `weights / expect()`. The second multiplies it by the
        share of the two lowest triangles, because a host near 25 members may fall below that limit.
        """
        per_halo = weights / self.expect()
        near_limit = self._mixture[:, :2].sum(1) / self.probability
        return torch.stack([per_halo, near_limit * per_halo])

    def _host_weights(self, weights: Tensor) -> Tensor:
        """[..., N]: the expected total of `weights` over the particles of each one's host."""
        if self._self_pairs is None:
            warnings.warn(
                "these weights have no fitted shot noise, so it comes out too low; let their "
                "training finish, with validation boxes of 8^3 particles or more",
                stacklevel=3,
            )
        plain, near_limit = self._self_pair_terms(weights).unbind()
        first, second = self._self_pairs or UNFITTED_SELF_PAIRS
        return first * plain + second * near_limit

    def shot_noise(self, occupation: Occupation | None = None) -> Tensor:
        """The power, in (Mpc/h)^3, that a catalog has and this field lacks, at low wavenumbers.

        The field is the mean of all catalogs that the snapshot allows, and each of them scatters
        around it. Add this to the field's spectrum, with `subtract_shot_noise=False`, to get that
        of haloes weighted by `occupation`. It is also the noise of a likelihood for such haloes.
        Galaxies that are drawn at random from the occupation add their own.
        """
        weights = self.expect(occupation).double()
        if not all_true(weights.sum(-1) != 0):
            raise ValueError("this occupation gives no halo any weight, so it has no shot noise")
        squares = self.expect(occupation and (lambda mass: occupation(mass).double().square()))
        missing = (squares - weights * self._host_weights(weights)).sum(-1)
        return self.box_size**3 * missing / weights.sum(-1).square()
