"""Other friends-of-friends codes, each as a function from float64 positions to group numbers."""

import contextlib
import importlib.util
import io
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Peer = Callable[[Array, float, float | None], Array]


def _hfof(positions: Array, length: float, box_size: float | None) -> Array:
    with contextlib.redirect_stdout(io.StringIO()):
        import hfof

        return np.asarray(hfof.fof(positions, length, boxsize=box_size))


def _kdcount(positions: Array, length: float, box_size: float | None) -> Array:
    from kdcount import cluster

    return np.asarray(
        cluster.fof(cluster.dataset(positions, boxsize=box_size), length, np=0).labels
    )


def _scipy(positions: Array, length: float, box_size: float | None) -> Array:
    from scipy import sparse, spatial

    tree = spatial.cKDTree(positions, balanced_tree=False, compact_nodes=False, boxsize=box_size)
    pairs = tree.query_pairs(length, output_type="ndarray").T
    graph = sparse.coo_matrix((np.ones(pairs.shape[1], bool), pairs), (len(positions),) * 2)
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1])


def _jfof(positions: Array, length: float, box_size: float | None) -> Array:
    from fof.foflc import fof_clusters_grid_periodic
    from jax.numpy import asarray

    return np.asarray(fof_clusters_grid_periodic(asarray(positions), box_size, b=length)[0])


PEERS: dict[str, Peer] = {"hfof": _hfof, "kdcount": _kdcount, "scipy": _scipy, "jFoF": _jfof}
MODULES = {"jFoF": "fof"}


def installed_peers(names: Sequence[str]) -> dict[str, Peer]:
    missing = [name for name in names if importlib.util.find_spec(MODULES.get(name, name)) is None]
    if missing:
        print(f"Not installed, and left out: {', '.join(missing)}", file=sys.stderr)
    return {name: PEERS[name] for name in names if name not in missing}


def same_groups(labels: Array, groups: Array) -> bool:
    """Whether any numbering of `groups` is the partition that torchfof's labels describe."""
    named = groups[labels == np.arange(len(labels))]
    return bool((groups[labels] == groups).all() and np.bincount(named - named.min()).max() == 1)
