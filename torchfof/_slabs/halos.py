"""The catalog of particles that are shared among ranks."""

import dataclasses

from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._data.inputs import Particles
from torchfof._ops.derivatives import refuse_batch
from torchfof._slabs.ranks import link_slabs
from torchfof._slabs.team import Team
from torchfof._slabs.totals import Part, Totals


def halos_on_ranks(
    team: Team, particles: Particles, ids: Tensor, length: float, least: int
) -> HaloCatalog:
    """Every row on every rank, with the labels of this rank's particles."""
    with team.together():
        for name in ("positions", "velocities", "masses"):
            refuse_batch(getattr(particles, name), name)
        if particles.masses is not None and (particles.masses < 0).any():
            raise ValueError("masses contain a negative value; remove those particles")
    given = particles.positions, particles.velocities, particles.masses
    dtypes = [None if column is None else str(column.dtype) for column in given]
    team.agree(linking_length=length, box_size=particles.box, min_members=least, dtypes=dtypes)
    groups = link_slabs(team, particles.positions.detach(), ids, length, particles.box)
    labels, row_of, size = groups.halos(team, least)

    part = Part.of(particles, labels, ids, row_of)
    totals = Totals(team, size, particles)
    totals.anchor(part)
    totals.add(part)
    settings: dict[str, Setting] = {"method": "fof", "linking_length": length, "min_members": least}
    return dataclasses.replace(totals.catalog(lambda: [part], settings), labels=labels)
