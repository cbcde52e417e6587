"""How a classifier's candidates become haloes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Grouping:
    """The defaults hold for weights that say nothing.

    Attributes:
        b: the linking length of the candidates, in the whole box's spacings.
        masses: "members" adds up the masses of a halo's candidates. "probabilities" adds up those
            of the particles around it, each times its probability.
    """

    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    b: float = 0.17
    masses: str = "members"

    def __post_init__(self) -> None:
        if not 0 < self.b <= 1:
            raise ValueError(f"b must lie between 0 and 1, not {self.b}")
        if self.masses not in ("members", "probabilities"):
            raise ValueError(f"masses must be members or probabilities, not {self.masses}")
