"""The expected haloes of an N-body run, spread over the particles of a snapshot."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data import mass_basis
from torchfof._data.cosmology import Cosmology
from torchfof._data.inputs import Array, as_number
from torchfof._data.record import Record
from torchfof._data.snapshot import Units
from torchfof._ops.derivatives import (
    all_true,
    carries_derivative,
    raise_on_derivative,
    unsupported,
)

Occupation = Callable[[Tensor], Tensor]
# Quadrature nodes between two knots of `mass_basis`. They lie at most 0.014 dex apart.
OCCUPATION_ORDER = 32
# Edges that are all below this are taken for logarithms of masses, given by mistake.
MAX_LOG_MASS = 30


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
        definition: the mass definition, such as "m200b".
        box_size, scale_factor, cosmology, units: those of the snapshot.
    """

    position: Tensor
    velocity: Tensor
    probability: Tensor
    definition: str
    box_size: float
    scale_factor: float | None
    cosmology: Cosmology | None
    units: Units
    _mixture: Tensor
    """[N, K], the probability of a host under each triangle of `mass_basis`."""
    _particle_mass: Tensor
    """A 0-d tensor, in Msun/h."""
    _self_pairs: tuple[float, float]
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
            edges: [B + 1], ascending, in Msun/h. The last may be infinite. There are no haloes
                below 25 particle masses.

        Raises:
            ValueError: the edges do not ascend, or are negative.
        """
        values = [as_number(edge, torch.float64, self.position.device) for edge in edges]
        if len(values) < 2 or not all_true((masses := torch.stack(values)).diff() > 0):
            raise ValueError("edges must be two or more masses in Msun/h, in ascending order")
        if not all_true(masses >= 0) or all_true(masses < MAX_LOG_MASS):
            raise ValueError("edges are masses in Msun/h; give those, not their logarithms")
        # The limits keep a derivative from meeting the logarithm of zero or of infinity.
        log_members = masses.clamp(1, 1e30).log() - self._particle_mass.double().log()
        return self._at_particles(-mass_basis.halos_above(log_members).diff(dim=0))

    def expect(self, occupation: Occupation | None = None) -> Tensor:
        """[N]: the galaxies, or whatever else haloes carry, that each particle stands for.

        Args:
            occupation: from float64 masses [Q] in Msun/h to what a halo of each holds on average.
                It may return [..., Q], which gives [..., N]. By default 1, which counts haloes.
                For a derivative by Omega_m it must be smooth. For a hard edge, use `number`.
        """
        lowest = self._particle_mass.new_tensor(-math.inf, dtype=torch.float64)
        members, weights = mass_basis.quadrature(lowest, OCCUPATION_ORDER)
        if occupation is None:
            return self._at_particles(weights.sum(0))
        masses = members * self._particle_mass.double()
        values = occupation(masses)
        if not isinstance(values, Tensor) or values.shape[-1:] != masses.shape:
            raise ValueError("an occupation must return a tensor with a value for each mass")
        if not all_true(values.isfinite()):
            raise ValueError(
                "the occupation is NaN or infinite for some masses; clamp its argument"
            )
        values = values.double()
        is_constant = all_true(values == values[..., :1])
        if carries_derivative(masses) and not carries_derivative(values) and not is_constant:
            error = unsupported(
                "differentiate this occupation by the particle mass",
                "write it in smooth PyTorch functions, or use `number` for hard edges",
            )
            values = values + raise_on_derivative(error, torch.zeros_like, masses)
        return self._at_particles(values @ weights)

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
        plain, near_limit = self._self_pair_terms(weights).unbind()
        return self._self_pairs[0] * plain + self._self_pairs[1] * near_limit

    def shot_noise(self, occupation: Occupation | None = None) -> Tensor:
        """The power, in (Mpc/h)^3, that a catalog has and this field lacks, at low wavenumbers.

        The field is the mean of all catalogs that the snapshot allows, and each of them scatters
        around it. Add this to the field's spectrum, with `subtract_shot_noise=False`, to get that
        of haloes weighted by `occupation`. It is also the noise of a likelihood for such haloes.
        Galaxies that are drawn at random from the occupation add their own.
        """
        weights = self.expect(occupation).double()
        squares = self.expect(occupation and (lambda mass: occupation(mass).double().square()))
        missing = (squares - weights * self._host_weights(weights)).sum(-1)
        return self.box_size**3 * missing / weights.sum(-1).square()
