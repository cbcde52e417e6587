"""`measure_halos`: checks its input, computes every declared property, and adds the columns."""

import math
import warnings
from typing import cast

import torch
from torch import Tensor

from torchfof._data.catalog import (
    PROPERTIES,
    HaloCatalog,
    check_rows,
    is_host,
    translated,
    with_checked_snapshot,
)
from torchfof._data.cosmology import Cosmology, beyond_lcdm
from torchfof._data.definitions import DEFINITIONS
from torchfof._data.inputs import Particles, as_box, as_parameter, as_positive
from torchfof._data.snapshot import Snapshot, particles_of, warn_of_particle_mesh
from torchfof._finders.profiles import profiles_of, segment_argmax
from torchfof._finders.spheres import SOFTENING, Threshold, cosmic_threshold
from torchfof._ops.derivatives import detached
from torchfof._ops.geometry import wrap
from torchfof._ops.potential import potential
from torchfof._ops.ragged import RaggedLists, gather
from torchfof._progress import stage
from torchfof._properties.edges import MIN_PARTICLES, overdensity_masses
from torchfof._properties.members import member_columns, nan_unless

# A box with this share of its matter counts as complete, since headers round Omega_m and masses.
COMPLETE_MASS_FRACTION = 0.98
UNRESOLVED = (
    "give far too low concentrations, Vmax and overdensity masses; measure them in an N-body run, "
    'or for M200b use the `mass` of find_halos_cnn with "pm-m200b"'
)


def _members_in(catalog: HaloCatalog, snapshot: Snapshot, particles: Particles) -> RaggedLists:
    """Returns the member lists, unless the haloes were plainly found in another snapshot."""
    check_rows(catalog)
    lists = catalog._member_lists(len(snapshot))
    if catalog.batch is not None:
        raise ValueError("a snapshot is one cloud, not a batch; find and measure each on its own")
    if not torch.equal(lists.sizes, catalog.size):
        raise ValueError("the catalog's member lists do not fit its rows; select with halos[rows]")
    differs = []
    if catalog.position.shape[1] != 3 or not all(
        math.isclose(*sides, rel_tol=1e-6)
        for sides in zip(as_box(catalog.box_size, 3), particles.box, strict=True)
    ):
        differs.append("box")
    times = catalog.scale_factor, snapshot.scale_factor
    if times[0] is not None and not math.isclose(
        *(as_positive(detached(time), "scale_factor") for time in times), rel_tol=1e-5
    ):
        differs.append("time")
    stored, ids = catalog.member_ids, snapshot.ids
    if stored is not None and ids is not None and not stored.equal(gather(ids, lists.members)):
        differs.append("IDs")
    if differs:
        raise ValueError(
            f"the catalog and the snapshot differ in their {' and '.join(differs)}; pass the "
            "snapshot in which the haloes were found"
        )
    return lists


def _check_values(particles: Particles) -> float:
    """Checks all particles, since non-members count too, and returns their total mass."""
    particles.refuse_batch("measure_halos")
    values = particles.detach()
    assert values.masses is not None
    if not values.positions.sum().isfinite():
        raise ValueError("positions contain NaN or infinity; remove those particles")
    if (values.masses < 0).any():
        raise ValueError("masses contain a negative value; remove those particles")
    return values.masses.sum(dtype=torch.float64).item()


def _warn_of_missing_matter(snapshot: Snapshot, mass: float, cosmic_mass: float) -> None:
    origin, missing = snapshot._origin, ""
    mass = mass if snapshot._whole_box is None else snapshot._whole_box.mass
    kinds = [] if origin is None else enumerate(origin.type_counts)
    if unread := [kind for kind, count in kinds if count and origin and kind not in origin.types]:
        missing = f"the particles of type {', '.join(map(str, unread))} were not read"
    elif mass < COMPLETE_MASS_FRACTION * cosmic_mass:
        missing = f"the particles hold {100 * mass / cosmic_mass:.3g} % of the box's matter"
    if missing:
        warnings.warn(
            f"{missing}, so the overdensity masses and radii leave matter out; read all types, "
            "with `attach` (--attach) or `types` (--types)",
            stacklevel=3,
        )


def _potential_minima(particles: Particles, lists: RaggedLists, spacing: float) -> Tensor:
    """Returns the position of the member at each halo's potential minimum."""
    positions, box = particles.positions, particles.box
    depth = -potential(positions, particles.masses, lists, box, SOFTENING * spacing)
    deepest = lists.members[segment_argmax(depth, lists, lists.segment_ids())]
    return wrap(positions[deepest].double(), box, positions.dtype)


def _properties(
    catalog: HaloCatalog,
    particles: Particles,
    lists: RaggedLists,
    thresholds: dict[str, Threshold],
    a: float | Tensor,
) -> dict[str, Tensor]:
    fixed = [threshold.detach() for threshold in thresholds.values()]
    center = catalog.center
    if center is None:
        center = _potential_minima(particles, lists, float(fixed[0].spacing))
    elif not center.isfinite().all():
        raise ValueError("the catalog's `center` contains NaN or infinity; replace it with None")
    profiles = profiles_of(particles.detach(), lists, center.detach())
    virial = thresholds.get("mvir", thresholds["m200c"])
    columns = {"center": center, **member_columns(particles, profiles, center, virial, a)}

    hosts = (is_host(catalog) & (catalog.size >= MIN_PARTICLES)).nonzero()[:, 0]
    own_mass = profiles.enclosed[lists.offsets[1:] - 1]
    of_hosts = overdensity_masses(particles, center.detach()[hosts], own_mass[hosts], fixed)
    masses = of_hosts.new_full((len(catalog), len(fixed)), math.nan).index_copy(0, hosts, of_hosts)
    if "mvir" not in thresholds:
        columns |= {name: torch.full_like(own_mass, math.nan) for name in ("mvir", "rvir")}
    for (name, threshold), mass in zip(thresholds.items(), masses.unbind(1), strict=True):
        known = ~mass.isnan()
        radius = threshold.radius(torch.where(known, mass, 1))
        columns |= nan_unless(known, **{name: mass, f"r{name[1:]}": radius})
    if mismatched := columns.keys() ^ PROPERTIES.keys():
        raise RuntimeError(
            f"{', '.join(sorted(mismatched))} must be both computed in torchfof._properties and "
            "declared as a Property of HaloCatalog"
        )
    return columns


def measure_halos(catalog: HaloCatalog, snapshot: Snapshot) -> HaloCatalog:
    """The same rows with more columns, on the snapshot's device; docs/properties.md defines them.

    Around `center`, the members' potential minimum, all particles give the hosts' `m200b`, `mvir`,
    `m200c` and `m500c` [Msun/h], and `r200b` and so on [Mpc/h, comoving]. The members give `vmax`
    [km/s, physical], `rmax`, `half_mass_radius`, `concentration`, `scale_radius`, `b_to_a`,
    `c_to_a` and `major_axis`, and with velocities `angular_momentum` and `spin`. What is too small
    to measure is NaN. A `center` that the catalog has already is kept. Haloes in
    redshift space are measured in real space, and their `center` is then moved like their position.

    Every column differentiates, in both modes, with the particles that count held fixed.

    Args:
        catalog: from any finder that lists members.
        snapshot: the one in which they were found, with masses, a cosmology and a scale factor.

    Raises:
        ValueError: the snapshot is another, lacks something, or holds a value that is not finite.

    Warns:
        ParticleMeshWarning: the snapshot is from `simulate` or `evolve`.
    """
    if not isinstance(catalog, HaloCatalog):
        raise TypeError(f"give the catalog first, not a {type(catalog).__name__}")
    particles = particles_of(snapshot)
    total = _check_values(particles) if particles.masses is not None else 0.0
    thresholds = {name: cosmic_threshold(snapshot, name) for name in DEFINITIONS if name != "mvir"}
    catalog = catalog.to(particles.positions.device)
    lists = _members_in(catalog, snapshot, particles)
    warn_of_particle_mesh(snapshot, "measure_halos", UNRESOLVED)
    if beyond_lcdm(cast(Cosmology, snapshot.cosmology)):
        warnings.warn(
            "Bryan & Norman's fit was not made for w0, wa or neutrinos, so mvir and rvir are NaN, "
            "and concentrations, spins and shapes are those within r200c",
            stacklevel=2,
        )
    else:
        thresholds["mvir"] = cosmic_threshold(snapshot, "mvir")
    mean_density = float(thresholds["m200b"].detach().density) / 200
    _warn_of_missing_matter(snapshot, total, mean_density * math.prod(particles.box))

    a = as_parameter(snapshot.scale_factor, "scale_factor")
    stage(f"Measuring the properties of {len(catalog)} haloes")
    shift = catalog.displacement
    in_real_space = catalog if shift is None else translated(catalog, -shift)
    found = _properties(in_real_space, particles, lists, thresholds, a) if len(catalog) else {}
    if shift is not None and found:
        found["center"] = translated(catalog._with({"center": found["center"]}), shift)["center"]
    sources = {"velocity": particles.velocities, "Msun/h": particles.masses}
    columns: dict[str, Tensor | None] = dict.fromkeys(PROPERTIES)
    for name, column in PROPERTIES.items():
        if particles.velocities is not None or not column.needs_velocities:
            source = sources.get(column.unit)
            empty = particles.positions.new_empty((0,) if column.axes is None else (0, 3))
            dtype = (particles.positions if source is None else source).dtype
            columns[name] = (found[name] if len(catalog) else empty).to(dtype)
    check_rows(measured := with_checked_snapshot(catalog, snapshot)._with(columns))
    return measured
