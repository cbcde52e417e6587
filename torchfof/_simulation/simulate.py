"""From a cosmology and white noise to a snapshot."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import overload

import numpy as np
import torch
from torch import Tensor

from torchfof._data.cosmology import CRITICAL_DENSITY, Cosmology, require_lcdm
from torchfof._data.inputs import Array, as_count, as_floats, as_positive
from torchfof._data.snapshot import ParticleMesh, Snapshot, Units, lpt_scale_factor, particles_of
from torchfof._ops.derivatives import (
    all_true,
    as_tracked_float,
    carries_derivative,
    detached,
    refuse_derivative,
    tracked_tensor,
)
from torchfof._ops.geometry import wrap
from torchfof._simulation.fastpm import integrate, step_factors
from torchfof._simulation.gravity import Gravity
from torchfof._simulation.growth import Number, as_double
from torchfof._simulation.lpt import lpt
from torchfof._simulation.power import linear_power, tabulated_power


def _wrapped(columns: Tensor, side: float) -> Tensor:
    """Wraps positions [3, N] into the box, as [N, 3]. A flat array wraps far faster."""
    return wrap(columns.reshape(-1, 1), (side,), columns.dtype).view(3, -1).T.contiguous()


def _advance(
    start: Snapshot,
    omega: Tensor,
    end: float,
    steps: int,
    mesh_factor: int,
    on_step: Callable[[], object] | None = None,
) -> Snapshot:
    """Takes FastPM steps from `start` to the scale factor `end`; `omega` is Omega_matter."""
    assert start.velocities is not None
    assert start.scale_factor is not None
    assert isinstance(start.box_size, float)
    steps, mesh_factor = as_count(steps, "steps"), as_count(mesh_factor, "mesh_factor")
    run = ParticleMesh(steps, mesh_factor, as_positive(start.scale_factor, "scale_factor"))
    if (before := start.particle_mesh) is not None and before.steps:
        earlier_step = (run.start - before.start) / before.steps
        same_step = math.isclose(earlier_step, (end - run.start) / steps, rel_tol=1e-3)
        run = ParticleMesh(
            before.steps + steps,
            min(before.mesh_factor, mesh_factor),
            before.start,
            uneven=before.uneven or not same_step or mesh_factor != before.mesh_factor,
        )
    size = mesh_factor * round(len(start) ** (1 / 3))
    cell = start.box_size / size
    times = torch.linspace(start.scale_factor, end, steps + 1, dtype=omega.dtype)
    # The offset of half a cell keeps a lattice off the nodes, where CIC has no derivative.
    x = start.positions.T.contiguous() / cell + 0.5
    p = (start.velocities * (start.scale_factor / 100 / cell)).T.contiguous().to(x.dtype)
    x, p = integrate(x, p, *step_factors(times, omega), Gravity(size, on_step))
    positions = _wrapped((x - 0.5) * cell, start.box_size)
    velocities = p.T.contiguous() * (100 * cell / end)
    return dataclasses.replace(
        start, positions=positions, velocities=velocities, scale_factor=end, particle_mesh=run
    )


def evolve(
    snapshot: Snapshot, scale_factor: float = 1.0, *, steps: int = 10, mesh_factor: int = 2
) -> Snapshot:
    """Moves a snapshot on to a later scale factor; see `simulate`.

    It must hold particles of one mass, with velocities, in a periodic cube of a flat universe
    with a cosmological constant. Derivatives reach its positions, velocities and `omega_matter`.

    Raises:
        ValueError: the snapshot is of another kind, or `scale_factor` is not later than its own.
    """
    particles, cosmology = particles_of(snapshot), snapshot.cosmology
    if cosmology is None or snapshot.scale_factor is None or particles.velocities is None:
        raise ValueError("evolve needs a snapshot with velocities, a cosmology and a scale factor")
    if len(particles.box) != 3 or not isinstance(snapshot.box_size, float) or not len(snapshot):
        raise ValueError("evolve needs particles in a periodic cube")
    finite = (particles.positions + particles.velocities).isfinite()
    if snapshot.units != Units() or not all_true(finite):
        raise ValueError(f"evolve needs finite positions and velocities, in {Units()}")
    require_lcdm(cosmology, "evolve", "it simulates cold matter and a cosmological constant")
    omega, vacuum = as_double(cosmology.omega_matter, "omega_matter", 1), cosmology.omega_lambda
    if vacuum is not None and not all_true(abs(omega + tracked_tensor(vacuum) - 1) <= 1e-3):
        raise ValueError(f"evolve simulates flat universes only, not {cosmology}")
    if not carries_derivative(omega):  # in a flat universe, omega_lambda follows omega_matter
        refuse_derivative(vacuum, "omega_lambda without omega_matter")
    if (masses := particles.masses) is not None and not all_true(masses <= 1.0001 * masses.min()):
        raise ValueError("evolve needs particles of one mass; select one type")
    now = as_positive(snapshot.scale_factor, "the snapshot's scale_factor")
    if (end := as_positive(scale_factor, "scale_factor")) <= now:
        raise ValueError(f"scale_factor must be later than the snapshot's {now}")
    return _advance(snapshot, omega, end, steps, mesh_factor)


def _as_scale_factors(given: object) -> list[float]:
    if isinstance(given, Tensor | np.ndarray) and math.prod(given.shape) > 1:
        raise TypeError("scale_factor must be a number or a list of them; call .tolist() on it")
    if not len(values := given if isinstance(given, list | tuple) else [given]):
        raise ValueError("scale_factor is an empty list; give one for each snapshot that you want")
    return [as_positive(value, "scale_factor") for value in values]


def _outputs(
    state: Snapshot, times: list[float], steps: int, advance: Callable[..., Snapshot]
) -> dict[float, Snapshot]:
    """Takes `steps` equal steps to the last of the ascending `times`, with a snapshot at each.

    A time between two steps is reached by a shorter step to the side, which the run does not take.
    """
    assert state.scale_factor is not None
    start, done, outputs = state.scale_factor, 0, {}
    length = (times[-1] - start) / steps
    for time in times:
        position = (time - start) / length
        on_a_step = math.isclose(position, round(position), rel_tol=1e-9)
        due = round(position) if on_a_step else math.floor(position)
        if due > done:
            state = advance(
                state, end=time if on_a_step else start + due * length, steps=due - done
            )
            done = due
        outputs[time] = state if on_a_step else advance(state, end=time, steps=1)
    return outputs


@overload
def simulate(
    noise: Array, box_size: float, *, sigma8: Number | None = ..., omega_matter: Number = ...,
    omega_baryon: Number = ..., h: Number = ..., n_s: Number = ...,
    power: tuple[Array, Array] | None = ..., scale_factor: float = ..., steps: int = ...,
    mesh_factor: int = ..., on_step: Callable[[], object] | None = ...,
) -> Snapshot: ...  # fmt: skip
@overload
def simulate(
    noise: Array, box_size: float, *, sigma8: Number | None = ..., omega_matter: Number = ...,
    omega_baryon: Number = ..., h: Number = ..., n_s: Number = ...,
    power: tuple[Array, Array] | None = ..., scale_factor: Sequence[float], steps: int = ...,
    mesh_factor: int = ..., on_step: Callable[[], object] | None = ...,
) -> list[Snapshot]: ...  # fmt: skip
def simulate(
    noise: Array,
    box_size: float,
    *,
    sigma8: Number | None = None,
    omega_matter: Number = 0.3,
    omega_baryon: Number = 0.05,
    h: Number = 0.7,
    n_s: Number = 0.96,
    power: tuple[Array, Array] | None = None,
    scale_factor: float | Sequence[float] = 1.0,
    steps: int = 10,
    mesh_factor: int = 2,
    on_step: Callable[[], object] | None = None,
) -> Snapshot | list[Snapshot]:
    """A dark matter simulation of a flat universe: 2LPT to a = 0.1, then FastPM steps.

    Derivatives of any order, in both modes, reach `noise`, `power` and each cosmological parameter;
    `box_size` and `scale_factor` refuse them. The memory of a first derivative does not grow with
    `steps`. Particle (i, j, k) starts at (i, j, k) * spacing and has the ID (i n + j) n + k + 1.
    The snapshot's `particle_mesh` records the steps and the mesh, which leave halo cores too wide.

    Args:
        noise: [n, n, n] of unit variance, such as `torch.randn(64, 64, 64)`. It sets the phases,
            the number of particles, the dtype and the device.
        box_size: in Mpc/h.
        sigma8: 0.8 by default, or that of the table.
        power: a table (k, P) of the linear spectrum at z = 0, in place of `linear_power`.
        scale_factor: 1 / (1 + z), or a list of them for several snapshots of one run.
        steps: equal in the scale factor, up to the latest; 0 uses 2LPT all the way.
        mesh_factor: force cells per particle spacing. Haloes need 2 or more.
        on_step: called at each of the `steps + 1` forces, and again in a backward pass. Each
            further snapshot takes up to three more.

    Returns:
        A `Snapshot` of n^3 particles at `scale_factor`, in Mpc/h, km/s and Msun/h. For a
        list of scale factors, a list of snapshots in the same order.

    Raises:
        ValueError: `noise` is no finite cube, or a parameter is out of its range.
    """
    white = as_floats(noise, "noise")
    if white.dim() != 3 or len(set(white.shape)) != 1 or len(white) < 2:
        raise ValueError(f"noise must have shape [n, n, n] with n >= 2, not {list(white.shape)}")
    if not all_true(white.isfinite()):
        raise ValueError("noise contains NaN or infinity; draw it with torch.randn")
    n, side = len(white), as_positive(box_size, "box_size")
    times = _as_scale_factors(scale_factor)
    omega = as_double(omega_matter, "omega_matter", 1)
    baryon = as_double(omega_baryon, "omega_baryon")

    # The spectrum is needed only where (k / fundamental)^2 is a whole number.
    k = 2 * math.pi / side * torch.arange(1, 3 * (n // 2) ** 2 + 1, dtype=torch.float64).sqrt()
    if power is None:
        sigma8 = 0.8 if sigma8 is None else sigma8
        given = {"omega_matter": omega, "omega_baryon": baryon, "h": h, "n_s": n_s}
        scale = as_double(sigma8, "sigma8")
        spectrum = linear_power(k, sigma8=scale, wiggles=True, **given)
    else:
        spectrum = tabulated_power(k, power, sigma8)
    amplitude = torch.cat([k.new_zeros(1), (spectrum * (n / side) ** 3).sqrt()]).to(white)
    index = torch.arange(n, device=white.device)
    squares = torch.minimum(index, n - index) ** 2
    shells = squares[:, None, None] + squares[:, None] + squares

    modes = torch.fft.fftn(white) * amplitude[shells]
    axis = index.to(white.dtype) * (side / n)
    lattice = torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij")).view(3, -1)
    parameters = omega, 1 - omega, baryon, as_double(h, "h", 2)

    def perturbed(time: float) -> Snapshot:
        displacement, velocities = lpt(modes, side, k.new_tensor(time), omega)
        return Snapshot(
            _wrapped(lattice + displacement, side),
            velocities.T.contiguous(),
            (omega * CRITICAL_DENSITY * (side / n) ** 3).to(white).repeat(n**3),
            torch.arange(1, n**3 + 1, device=white.device),
            side,
            time,
            Cosmology(*map(as_tracked_float, parameters)),
            particle_mesh=ParticleMesh(0, as_count(mesh_factor, "mesh_factor"), time),
            sigma8=as_tracked_float(detached(sigma8)),
        )

    start = lpt_scale_factor(steps, max(times))
    outputs = {time: perturbed(time) for time in times if time <= start}
    if later := sorted({time for time in times if time > start}):
        advance = functools.partial(_advance, omega=omega, mesh_factor=mesh_factor, on_step=on_step)
        outputs |= _outputs(perturbed(start), later, as_count(steps, "steps"), advance)
    if isinstance(scale_factor, list | tuple):
        return [outputs[time] for time in times]
    return outputs[times[0]]
