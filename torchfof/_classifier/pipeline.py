"""CNN+FoF: classify, group the candidates, and measure the haloes."""

import dataclasses

from torch import Tensor

from torchfof._classifier.classifier import Classifier, load_classifier
from torchfof._classifier.grouping import MASS_METHODS, GroupFinder, Grouping
from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.inputs import as_count, as_positive
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._finders.measure import catalog_from_groups, catalog_from_moments, group_moments
from torchfof._finders.spheres import overdensity_of
from torchfof._io.atomic import PathLike
from torchfof._ops.derivatives import detached
from torchfof._ops.ragged import relabel_by_smallest_member
from torchfof._progress import stage


def halos_among(
    snapshot: Snapshot,
    probability: Tensor,
    b: float,
    min_members: int,
    definition: str,
    masses: str = "members",
) -> HaloCatalog:
    """Builds a catalog from each particle's probability of being in a halo."""
    assert snapshot.spacing is not None
    particles = particles_of(snapshot)
    overdensity = float(overdensity_of(snapshot.detach(), definition))
    spacing = float(detached(snapshot.spacing))
    finder = GroupFinder(detached(particles.positions), particles.box, spacing, overdensity)
    halo, linked = MASS_METHODS[masses](finder, probability, b, min_members)
    settings: dict[str, Setting] = {"method": "cnn", "b": b, "definition": definition}
    at_rest = dataclasses.replace(particles, velocities=None)
    whole = catalog_from_groups(
        at_rest, relabel_by_smallest_member(halo), min_members, settings | {"masses": masses}
    )

    # Unlinked members may lie far away, so they count for the mass, not the position or shape.
    linked = linked.take(halo[whole._member_lists().first_members()])
    core = group_moments(particles, linked)
    shape = vars(catalog_from_moments(particles, linked.sizes, *core, {}))
    names = "position", "velocity", "rms_radius", "velocity_dispersion"
    return with_snapshot(
        dataclasses.replace(whole, **{name: shape[name] for name in names}), snapshot
    )


def halos_of(
    snapshot: Snapshot,
    classifier: Classifier,
    probability: Tensor,
    b: float | None,
    min_members: int,
    grouping: Grouping | None = None,
) -> HaloCatalog:
    """Builds a catalog from a classifier's prediction, by default with its weights' grouping."""
    grouping = grouping or classifier._grouping()
    catalog = halos_among(
        snapshot, probability, b or grouping.b, min_members, classifier.definition, grouping.masses
    )
    settings = {**catalog.settings, "weights": classifier.info.get("name", "")}
    return dataclasses.replace(catalog, settings=settings)


def find_halos_cnn(
    snapshot: Snapshot,
    classifier: Classifier | PathLike,
    *,
    b: float | None = None,
    min_members: int = 25,
    grouping: str | None = None,
) -> HaloCatalog:
    """Haloes among the particles that a classifier picks, on the snapshot's device.

    The particles with a probability above 0.5 are linked into groups. With "vnet-m200b" and
    "pm-m200b" that is the only FoF call. `mass` and `size` count all of a halo's members, and the
    other columns describe the linked ones. Gradients hold the membership fixed; `halo_field` gives
    those of counts.

    Args:
        snapshot: a periodic cube with velocities, whose IDs count through a lattice.
        classifier: from `load_classifier`, or what that takes.
        b: the linking length, in the whole box's spacings. By default the weights' own, which is
            0.17 unless they were trained with another.
        grouping: how groups become haloes, in place of the weights' own way and with b = 0.17 by
            default. With "members", each picked particle joins the halo with the nearest linked
            one. With "probabilities", a halo takes as many of the likeliest particles near it as
            their probabilities add up to. With "paper", every group of `min_members` is a halo,
            and the other picked particles join the nearest center (Maiti et al. 2026).

    Raises:
        ValueError: the IDs form no lattice, or the snapshot lacks an input.

    Warns:
        ParticleMeshWarning: the weights were trained on another kind of run.
    """
    b = None if b is None else as_positive(detached(b), "b")
    min_members = as_count(min_members, "min_members")
    model = classifier if isinstance(classifier, Classifier) else load_classifier(classifier)
    particles_of(snapshot)  # names a wrong type
    chosen = None if grouping is None else Grouping(masses=grouping)
    stage("Classifying particles")
    probability = model.predict(snapshot.detach())
    stage("Linking the halo particles")
    return halos_of(snapshot, model, probability, b, min_members, chosen)
