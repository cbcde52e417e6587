"""The names of mass definitions. The command's parser uses this, so it imports no PyTorch."""

import re

# As ROCKSTAR, Colossus and GADGET write them, less the leading M.
SPELLINGS = {
    "m200b": ("200b", "200m", "200mean", "mean200"),
    "mvir": ("vir", "virial", "tophat200"),
    "m200c": ("200c", "200crit", "crit200"),
    "m500c": ("500c", "500crit", "crit500"),
}
DEFINITIONS = tuple(SPELLINGS)


def as_definition(name: object) -> str:
    """The one of `DEFINITIONS` that `name` spells, such as "m200b" for "M200m"."""
    if isinstance(name, str):
        bare = re.sub(r"[_ ,]", "", name.lower())
        for definition, spellings in SPELLINGS.items():
            if bare in spellings or bare.removeprefix("m") in spellings:
                return definition
    raise ValueError(f"definition must be one of {', '.join(DEFINITIONS)}, not {name!r}")
