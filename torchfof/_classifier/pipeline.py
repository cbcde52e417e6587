"""CNN+FoF: classify, group the candidates, and measure the haloes."""

import dataclasses

from torch import Tensor

from torchfof._classifier.classifier import Classifier, load_classifier
from torchfof._classifier.grouping import MASSES, Search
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
    chance: Tensor,
    b: float,
    least: int,
    definition: str,
    masses: str = "members",
) -> HaloCatalog:
    """From each particle's probability of being in a halo."""
    assert snapshot.spacing is not None
    particles = particles_of(snapshot)
    overdensity = float(overdensity_of(snapshot.detach(), definition))
    spacing = float(detached(snapshot.spacing))
    search = Search(detached(particles.positions), particles.box, spacing, overdensity)
    halo, linked = MASSES[masses](search, chance, b, least)
    settings: dict[str, Setting] = {"method": "cnn", "b": b, "definition": definition}
    at_rest = dataclasses.replace(particles, velocities=None)
    whole = catalog_from_groups(
        at_rest, relabel_by_smallest_member(halo), least, settings | {"masses": masses}
    )

    # Leftovers may lie far away, so they count for the mass and not for the place or the shape.
    linked = linked.take(halo[whole._member_lists().first_members()])
    core = group_moments(particles, linked)
    shape = vars(catalog_from_moments(particles, linked.sizes, *core, {}))
    names = "position", "velocity", "rms_radius", "velocity_dispersion"
    return with_snapshot(
        dataclasses.replace(whole, **{name: shape[name] for name in names}), snapshot
    )


def halos_of(
    snapshot: Snapshot, classifier: Classifier, chance: Tensor, b: float | None, least: int
) -> HaloCatalog:
    """From the classifier's prediction, in the way that its weights carry."""
    own = classifier._grouping()
    catalog = halos_among(snapshot, chance, b or own.b, least, classifier.definition, own.masses)
    settings = {**catalog.settings, "weights": classifier.info.get("name", "")}
    return dataclasses.replace(catalog, settings=settings)


def find_halos_cnn(
    snapshot: Snapshot,
    classifier: Classifier | PathLike,
    *,
    b: float | None = None,
    min_members: int = 25,
) -> HaloCatalog:
    """Haloes among the particles that a classifier picks, on the snapshot's device.

    The particles with a probability above 0.5 are linked into groups. The weights say how these
    become haloes. With "m200b" and "mvir", each picked particle joins the halo with the nearest
    linked one. With "pm-m200b", a halo takes as many of the likeliest particles near it as their
    probabilities add up to. `mass` and `size` count all members, and the other columns describe the
    linked ones. Gradients hold the membership fixed.

    Args:
        snapshot: a periodic cube with velocities, whose IDs count through a lattice.
        classifier: from `load_classifier`, or what that takes.
        b: the linking length, in the whole box's spacings. By default the weights' own, which is
            0.17 unless they were trained with another.

    Raises:
        ValueError: the IDs form no lattice, or the snapshot lacks an input.

    Warns:
        ParticleMeshWarning: the weights were trained on another kind of run.
    """
    b = None if b is None else as_positive(detached(b), "b")
    least = as_count(min_members, "min_members")
    model = classifier if isinstance(classifier, Classifier) else load_classifier(classifier)
    particles_of(snapshot)  # names a wrong type
    stage("Classifying particles")
    chance = model.predict(snapshot.detach())
    stage("Linking the halo particles")
    return halos_of(snapshot, model, chance, b, least)
