"""The choices that fix a network's shape and inputs."""

from dataclasses import dataclass

from torchfof._classifier import spheres, strain

# The vectors that each input gives every site, in the order of the channels.
VECTORS = {"displacement": 1, "velocity": 1, "strain": 2}
# These tell which particles are in doubt, and give every site a number.
JUDGES = ("surroundings", "spheres")
INPUTS = (*VECTORS, *JUDGES)


@dataclass(frozen=True)
class Architecture:
    """The defaults are the paper's.

    Attributes:
        width: channels at full resolution; each level below has twice as many.
        levels: resolutions, with a stride-2 step between each two.
        convolutions: per level, on the way down and again on the way up.
        step_kernel: the size of the kernels between levels, 3 or 2.
        inputs: among displacement, velocity, strain, surroundings and spheres.
        radii: for surroundings, of the kernels around a particle, in spacings.
        uphill_radius: of the kernel at a point up the first one's slope.
        hidden: the width of the layers that see one particle's details at a time.
        group_b: for spheres, the linking length beyond which a particle is alone, in spacings.
        pruned: the V-Net runs on patches of 2^3 sites, and only particles in doubt consult it.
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
        if (self.pruned or "strain" in self.inputs) and not set(JUDGES) & set(self.inputs):
            raise ValueError("pruned and strain need surroundings or spheres among the inputs")

    @property
    def vectors(self) -> int:
        return sum(VECTORS.get(name, 0) for name in set(self.inputs))

    @property
    def site_channels(self) -> int:
        """The vectors; the density; and -1, 0 or 1 for alone, in doubt or in a core."""
        return 3 * self.vectors + sum(name in self.inputs for name in JUDGES)

    @property
    def detail_channels(self) -> int:
        """Those that only the particles in doubt have."""
        counts = {"surroundings": 4 * len(self.radii) + 3, "spheres": spheres.DETAILS}
        counts["strain"] = strain.DETAILS
        return sum(counts.get(name, 0) for name in set(self.inputs))
