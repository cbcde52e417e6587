"""One record for each finder, which the command, the pictures, ranks and `--memory` read.

`torchfof --help` reads it too, so it names the finders' functions and imports none of them.
"""

from dataclasses import dataclass
from enum import Enum, auto

from torchfof._data.definitions import DEFINITIONS
from torchfof._data.flags import Flag, definition, positive


class Needs(Enum):
    """What a finder must see of the particles, which decides how its work can be split."""

    LINKS = auto()
    """Only pairs within the linking length: its haloes are the friends-of-friends groups."""
    WHOLE_GROUPS = auto()
    """Each group's members, and no other particle but through the mean density of the box.

    Its catalog of an empty snapshot must state the groups' `linking_length` and `min_members`.
    """
    WHOLE_SNAPSHOT = auto()
    """Particles outside the groups too, so it cannot run on ranks or under `--memory`."""


@dataclass(frozen=True)
class Finder:
    """A function that takes a snapshot, `min_members` and its flags, and returns a catalog."""

    function: str
    """As "module:name"."""
    title: str
    """Heads its pictures, and describes it in `--help`."""
    needs: Needs
    flags: tuple[Flag, ...]
    min_members: int
    """The function's default, for `--help`."""
    attaches: bool = False
    """Whether particles that are not `primary` join the group of the nearest one that is."""
    weighted: bool = False
    """Whether its haloes fade, so that each must be counted with its `weight`."""
    prepare: str | None = None
    """A function that turns the flags' values into keyword arguments, if the two differ."""


B = Flag("-b", "b", "linking length in particle spacings (0.2; cnn: the weights')", positive)
LENGTH = Flag("--linking-length", "linking_length", "in the catalog's unit", positive, "L")
DEFINITION = Flag(
    "--definition",
    "definition",
    "of a halo's mass (m200b); spellings such as M200c and m200m work too",
    definition,
    "{" + ",".join(DEFINITIONS) + "}",
)
WEIGHTS = Flag("--weights", "weights", "vnet-m200b, pm-m200b, m200b, mvir or a file", str, "W")
GROUPING = Flag(
    "--grouping", "grouping", "members, probabilities or paper (the weights')", str, "G"
)
SOFTENING = Flag("--softening", "softening", "Plummer length (spacing / 30)", positive, "L")
NO_UNBIND = Flag("--no-unbind", "unbind", "keep unbound particles")

# Each key is a value of `--method`, and the "method" in the settings of that finder's catalogs.
FINDERS = {
    "fof": Finder(
        "torchfof._finders.friends:find_halos",
        "Friends-of-friends haloes",
        Needs.LINKS,
        flags=(B, LENGTH),
        min_members=20,
        attaches=True,
    ),
    "so": Finder(
        "torchfof._finders.overdensity:find_halos_so",
        "Spherical-overdensity haloes",
        Needs.WHOLE_GROUPS,
        flags=(DEFINITION, NO_UNBIND),
        min_members=25,
    ),
    "soft": Finder(
        "torchfof._finders.soft:find_halos_soft",
        "Soft overdensity haloes",
        Needs.WHOLE_SNAPSHOT,
        flags=(DEFINITION,),
        min_members=10,
        weighted=True,
    ),
    "bound": Finder(
        "torchfof._finders.bound:find_halos_bound",
        "Bound centrals and satellites",
        Needs.WHOLE_GROUPS,
        flags=(B, SOFTENING),
        min_members=20,
        attaches=True,
    ),
    "cnn": Finder(
        "torchfof._classifier.pipeline:find_halos_cnn",
        "Haloes from the classifier",
        Needs.WHOLE_SNAPSHOT,
        flags=(B, DEFINITION, WEIGHTS, GROUPING),
        min_members=25,
        prepare="torchfof._cli.common:classifier_arguments",
    ),
}


def methods_by_flag() -> dict[Flag, list[str]]:
    """Every finder's flags, each with the methods that take it."""
    flags = [flag for finder in FINDERS.values() for flag in finder.flags]
    return {flag: [name for name in FINDERS if flag in FINDERS[name].flags] for flag in flags}
