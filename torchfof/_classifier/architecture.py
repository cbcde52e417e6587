"""The choices that fix a network's shape and inputs."""

from dataclasses import dataclass

from torchfof._classifier import (
    kernels,
    lattice_neighbors,
    meshes,
    motion,
    spheres,
    strain,
    surroundings,
)
from torchfof._classifier.interface import Input

# Stored weights and training sets depend on this order, and on that of each input's names.
INPUTS = {
    "displacement": Input(motion.displacement_channels, vectors=("displacement",)),
    "velocity": Input(motion.velocity_channels, vectors=("velocity",)),
    "surroundings": Input(
        surroundings.surroundings_channels,
        scalars=("log_density",),
        details=surroundings.detail_names,
        selection_priority=1,
    ),
    "spheres": Input(
        spheres.sphere_channels,
        scalars=("region",),
        details=lambda _: spheres.DETAIL_NAMES,
        selection_priority=2,
        max_embedding=8,
        cache_keys=("group_b", "pruned"),
    ),
    "strain": Input(strain.strain_channels, strain.VECTORS, details=lambda _: strain.DETAIL_NAMES),
    "meshes": Input(
        meshes.mesh_channels,
        details=lambda _: meshes.DETAIL_NAMES,
        continuous=True,
        offsets=lambda _: meshes.OFFSETS,
        flows=lambda _: meshes.FLOWS,
        cache_keys=("density_cut",),
    ),
    "kernels": Input(
        kernels.kernel_channels,
        details=kernels.detail_names,
        continuous=True,
        offsets=kernels.offset_names,
        flows=kernels.flow_names,
    ),
    "lattice": Input(
        lattice_neighbors.lattice_channels,
        details=lambda _: lattice_neighbors.DETAIL_NAMES,
        continuous=True,
        offsets=lambda _: lattice_neighbors.OFFSETS,
        flows=lambda _: lattice_neighbors.FLOWS,
    ),
}


@dataclass(frozen=True)
class Architecture:
    """A network's shape and inputs. The defaults are those of Maiti et al.

    Attributes:
        width: channels at full resolution; each level below has twice as many.
        levels: resolutions, with a stride-2 step between each two.
        convolutions: per level, on the way down and again on the way up.
        step_kernel: the size of the kernels between levels, 3 or 2.
        inputs: names in `INPUTS`. The continuous ones do not mix with the others.
        radii: of the kernels of `kernels` or `surroundings`, in spacings.
        uphill_radius: of the kernel at a point up the density gradient.
        hidden: the width of the layers that see one particle's details at a time.
        group_b: for spheres, the linking length of the FoF groups that are searched, in spacings.
        pruned: the V-Net runs on patches of 2^3 sites, and only selected particles use it.
        density_cut: for the continuous inputs, the density below which a particle is pruned at
            once, in units of the mean.
    """

    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    width: int = 64
    levels: int = 3
    convolutions: int = 2
    step_kernel: int = 3
    batch_norm: bool = True
    inputs: tuple[str, ...] = ("displacement", "velocity")
    radii: tuple[float, ...] = (0.6, 1.2, 2.4)
    uphill_radius: float = 0.45
    hidden: int = 40
    group_b: float = 0.28
    pruned: bool = False
    density_cut: float = 5.0

    def __post_init__(self) -> None:
        if min(self.width, self.levels, self.convolutions, self.hidden) < 1 or self.levels > 8:
            raise ValueError(
                "width, levels, convolutions and hidden must be 1 or more; levels to 8"
            )
        if self.step_kernel not in (2, 3):
            raise ValueError(f"step_kernel must be 2 or 3, not {self.step_kernel}")
        if not self.inputs or not set(self.inputs) <= set(INPUTS):
            raise ValueError(f"inputs must be among {', '.join(INPUTS)}, not {list(self.inputs)}")
        if not self.radii or not all(0.2 <= r <= 100 for r in (*self.radii, self.uphill_radius)):
            raise ValueError("radii and uphill_radius must lie between 0.2 and 100 spacings")
        if not 0.1 <= self.group_b <= 0.6:
            raise ValueError(f"group_b must lie between 0.1 and 0.6, not {self.group_b}")
        if not 0 < self.density_cut <= 200:
            raise ValueError(f"density_cut must lie between 0 and 200, not {self.density_cut}")
        if self.is_continuous:
            if "meshes" not in self.inputs or not all(entry.continuous for entry in self.entries):
                raise ValueError(
                    "kernels and lattice need meshes, and these go with no other input"
                )
            return
        needs_selection = self.pruned or self.detail_names
        if needs_selection and not any(entry.selection_priority for entry in self.entries):
            raise ValueError("pruned and strain need surroundings or spheres among the inputs")

    @property
    def entries(self) -> list[Input]:
        """The records of `inputs`, in the order of the table."""
        return [entry for name, entry in INPUTS.items() if name in self.inputs]

    @property
    def is_continuous(self) -> bool:
        """Whether the network is a `FieldNetwork`, which differentiates by the particles."""
        return any(entry.continuous for entry in self.entries)

    @property
    def vectors(self) -> list[str]:
        return [name for entry in self.entries for name in entry.vectors]

    @property
    def site_names(self) -> list[str]:
        """The channels that every site has: the vectors' components, and then the scalars."""
        components = [f"{name}_{axis}" for name in self.vectors for axis in "xyz"]
        return components + [name for entry in self.entries for name in entry.scalars]

    @property
    def scalar_detail_names(self) -> list[str]:
        return [name for entry in self.entries for name in entry.details(self)]

    @property
    def offset_names(self) -> list[str]:
        return [name for entry in self.entries for name in entry.offsets(self)]

    @property
    def flow_names(self) -> list[str]:
        return [name for entry in self.entries for name in entry.flows(self)]

    @property
    def detail_names(self) -> list[str]:
        """The channels that only the selected sites have: scalars, and then vectors' components."""
        vectors = self.offset_names + self.flow_names
        return self.scalar_detail_names + [f"{name}_{axis}" for name in vectors for axis in "xyz"]
