"""Exact, fast, differentiable friends-of-friends halo finding for PyTorch."""

from torchfof import distributed
from torchfof._classifier.classifier import Classifier, load_classifier
from torchfof._classifier.field import halo_field
from torchfof._classifier.pipeline import find_halos_cnn
from torchfof._data.catalog import HaloCatalog
from torchfof._data.cosmology import Cosmology
from torchfof._data.halo_field import HaloField
from torchfof._data.snapshot import ParticleMesh, ParticleMeshWarning, Snapshot, Units
from torchfof._finders.bound import find_halos_bound
from torchfof._finders.friends import find_halos, fof, linking_length_from_b
from torchfof._finders.matching import match_halos
from torchfof._finders.overdensity import find_halos_so
from torchfof._finders.soft import find_halos_soft
from torchfof._finders.subhalos import find_subhalos
from torchfof._gradients.decorated import decorate_masses
from torchfof._gradients.pivotal import sample_halos
from torchfof._gradients.reinforce import reinforce
from torchfof._io.catalogs.catalog_file import save_catalog
from torchfof._io.catalogs.exports import export_catalog
from torchfof._io.catalogs.halotools import halotools_columns
from torchfof._io.catalogs.load import load_catalog
from torchfof._io.snapshots.reader import read_snapshot
from torchfof._io.snapshots.sample import sample_snapshot
from torchfof._io.snapshots.writer import save_snapshot
from torchfof._ops.library import build_info
from torchfof._properties.measure import measure_halos
from torchfof._simulation.growth import growth_factor
from torchfof._simulation.power import linear_power
from torchfof._simulation.simulate import evolve, simulate
from torchfof._statistics.mass_function import MassFunction, mass_function
from torchfof._statistics.multipoles import Multipoles, power_multipoles
from torchfof._statistics.painting import paint
from torchfof._statistics.redshift_space import redshift_space
from torchfof._statistics.spectra import Spectrum, cross_correlation, power_spectrum, smooth
from torchfof._tracks.tracker import track_halos
from torchfof._tracks.trees import MergerTrees, load_trees
from torchfof._version import __version__

__all__ = [
    "Classifier",
    "Cosmology",
    "HaloCatalog",
    "HaloField",
    "MassFunction",
    "MergerTrees",
    "Multipoles",
    "ParticleMesh",
    "ParticleMeshWarning",
    "Snapshot",
    "Spectrum",
    "Units",
    "__version__",
    "build_info",
    "cross_correlation",
    "decorate_masses",
    "distributed",
    "evolve",
    "export_catalog",
    "find_halos",
    "find_halos_bound",
    "find_halos_cnn",
    "find_halos_so",
    "find_halos_soft",
    "find_subhalos",
    "fof",
    "growth_factor",
    "halo_field",
    "halotools_columns",
    "linear_power",
    "linking_length_from_b",
    "load_catalog",
    "load_classifier",
    "load_trees",
    "mass_function",
    "match_halos",
    "measure_halos",
    "paint",
    "power_multipoles",
    "power_spectrum",
    "read_snapshot",
    "redshift_space",
    "reinforce",
    "sample_halos",
    "sample_snapshot",
    "save_catalog",
    "save_snapshot",
    "simulate",
    "smooth",
    "track_halos",
]
