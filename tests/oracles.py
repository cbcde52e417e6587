"""Slow, plain versions of what the library computes. They share no code with it."""

import functools

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree


def array(tensor):
    return tensor.detach().cpu().numpy()


def periods(box_size, dims):
    sides = box_size if isinstance(box_size, list | tuple) else [box_size] * dims
    return np.array([side or 0.0 for side in sides])


def separation(a, b, box_size):
    difference = np.asarray(a, np.float64) - np.asarray(b, np.float64)
    period = periods(box_size, difference.shape[-1])
    return difference - period * np.rint(difference / np.where(period > 0, period, np.inf))


def squared_distance(a, b, box_size):
    """Axis by axis, since NumPy is slow over a short last one."""
    a, b = np.asarray(a), np.asarray(b)
    sides = enumerate(periods(box_size, a.shape[-1]))
    return sum(separation(a[..., k, None], b[..., k, None], side)[..., 0] ** 2 for k, side in sides)


def components(count, first, second):
    """The smallest index in each particle's group, given the links."""
    graph = coo_matrix((np.ones(len(first), bool), (first, second)), (count, count))
    group = connected_components(graph, directed=False)[1]
    return np.unique(group, return_index=True)[1][group]


@functools.cache
def _all_pairs(data, shape, length, sides):
    positions = np.frombuffer(data).reshape(shape)
    friends = squared_distance(positions[:, None], positions[None], sides) <= length * length
    return components(len(positions), *np.nonzero(friends))


def brute_force_fof(positions, length, box_size=None):
    """Remembers its answers, since each algorithm is asked the same questions."""
    points = np.asarray(positions, np.float64)
    sides = tuple(periods(box_size, points.shape[1]))
    return _all_pairs(points.tobytes(), points.shape, float(length), sides).copy()


def kd_tree_fof(positions, length, box_size):
    """For more particles, in a periodic cube: SciPy proposes pairs, and the definition decides."""
    tree = cKDTree(positions.astype(np.float64) % box_size % box_size, boxsize=box_size)
    first, second = tree.query_pairs(1.001 * length, output_type="ndarray").T
    friends = squared_distance(positions[first], positions[second], box_size) <= length * length
    return components(len(positions), first[friends], second[friends])


def unwrapped(positions, box_size):
    """Cuts each periodic axis at the widest gap between the positions."""
    result = np.array(positions, np.float64)
    for axis, period in enumerate(periods(box_size, result.shape[1])):
        if period:
            inside = result[:, axis] % period
            ordered = np.sort(inside)
            start = ordered[np.diff(ordered, prepend=ordered[-1] - period).argmax()]
            result[:, axis] = np.where(inside < start, inside + period, inside)
    return result


def mean_and_rms(values, masses):
    mean = np.average(values, 0, masses)
    return mean, np.sqrt(np.average(((values - mean) ** 2).sum(1), 0, masses))


def rows_by_size(groups, min_members):
    """Member lists, the largest first and ties by smallest index."""
    lists = [np.flatnonzero(groups == label) for label in np.unique(groups[groups >= 0])]
    return sorted((m for m in lists if len(m) >= min_members), key=lambda m: (-len(m), m[0]))


def clumps(rng, count, dims, side=1.0):
    """A uniform background, and clumps whose widths differ by orders of magnitude."""
    centers = rng.uniform(0, side, (8, dims))
    widths = side * 10 ** rng.uniform(-3, -1, (8, 1))
    clump = rng.integers(0, 8, count)
    positions = centers[clump] + widths[clump] * rng.normal(size=(count, dims))
    background = rng.random(count) < 0.4
    positions[background] = rng.uniform(0, side, (background.sum(), dims))
    return positions
