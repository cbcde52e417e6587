"""The choices that fix a network's shape and inputs."""

from dataclasses import dataclass

VECTOR_INPUTS = ("displacement", "velocity")
INPUTS = (*VECTOR_INPUTS, "surroundings")


@dataclass(frozen=True)
class Architecture:
    """The defaults are the paper's.

    Attributes:
        width: channels at full resolution; each level below has twice as many.
        levels: resolutions, with a stride-2 step between each two.
        convolutions: per level, on the way down and again on the way up.
        step_kernel: the size of the kernels between levels, 3 or 2.
        inputs: among displacement, velocity and surroundings.
        radii: for surroundings, of the kernels around a particle, in spacings.
        uphill_radius: of the kernel at a point up the first one's slope.
        hidden: the width of the layers that see one particle's surroundings at a time.
    """

    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    width: int = 64
    levels: int = 3
    convolutions: int = 2
    step_kernel: int = 3
    batch_norm: bool = True
    inputs: tuple[str, ...] = VECTOR_INPUTS
    radii: tuple[float, ...] = (0.6, 1.2, 2.4)
    uphill_radius: float = 0.45
    hidden: int = 40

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

    @property
    def vectors(self) -> list[str]:
        return [name for name in VECTOR_INPUTS if name in self.inputs]

    @property
    def site_channels(self) -> int:
        """Those that every site has: the vectors first, then the density."""
        return 3 * len(self.vectors) + ("surroundings" in self.inputs)

    @property
    def detail_channels(self) -> int:
        """Those that only the particles in doubt have."""
        return 4 * len(self.radii) + 3 if "surroundings" in self.inputs else 0
