"""Other friends-of-friends codes, each as a function from float64 positions to group numbers."""

import contextlib
import functools
import importlib
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Peer = Callable[[Array, float, float], Array]


def _hfof(positions: Array, length: float, box_size: float) -> Array:
    import hfof

    return np.asarray(hfof.fof(positions, length, boxsize=box_size))


def _kdcount(positions: Array, length: float, box_size: float) -> Array:
    from kdcount import cluster

    return np.asarray(
        cluster.fof(cluster.dataset(positions, boxsize=box_size), length, np=0).labels
    )


def _scipy(positions: Array, length: float, box_size: float) -> Array:
    from scipy import sparse, spatial

    tree = spatial.cKDTree(positions, balanced_tree=False, compact_nodes=False, boxsize=box_size)
    pairs = tree.query_pairs(length, output_type="ndarray").T
    graph = sparse.coo_matrix((np.ones(pairs.shape[1], bool), pairs), (len(positions),) * 2)
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1])


@functools.cache
def installed_peers() -> dict[str, Peer]:
    found: dict[str, Peer] = {}
    for name, peer in {"hfof": _hfof, "kdcount": _kdcount, "scipy": _scipy}.items():
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                importlib.import_module(name)
            found[name] = peer
        except ImportError:
            print(f"{name} is not installed, so it is left out")
    return found


def same_groups(labels: Array, groups: Array) -> bool:
    """Whether any numbering of `groups` is the partition that torchfof's labels describe."""
    roots = labels == np.arange(len(labels))
    return bool((groups[labels] == groups).all() and len(np.unique(groups[roots])) == roots.sum())
