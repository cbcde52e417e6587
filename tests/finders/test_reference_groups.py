"""`fof` against the groups that other codes found."""

import h5py
import numpy as np
import pytest
import torch
from oracles import array, kd_tree_fof

import torchfof

# The counts that hfof's own tests expect of its file, singles included.
HFOF_COUNTS = {
    None: {0.1: 2, 0.05: 461, 0.01: 9600, 0.005: 14497, 0.001: 27824},
    1.0: {0.3: 1, 0.1: 1, 0.05: 396, 0.01: 9580, 0.005: 14488, 0.001: 27823},
}


@pytest.mark.parametrize("box_size", HFOF_COUNTS)
def test_group_counts_of_hfof(reference, device, algorithm, box_size):
    stored = np.fromfile(reference("samples/hfof/cosmo32768.dat"), np.uint16).reshape(-1, 3)
    positions = torch.tensor(stored / 65536, device=device)
    for length, count in HFOF_COUNTS[box_size].items():
        labels = torchfof.fof(positions, length, box_size=box_size, algorithm=algorithm)
        assert len(labels.unique()) == count


@pytest.mark.parametrize("box", ["fine_101", "medium_201", "coarse_301"])
def test_groups_of_gadget4(reference, device, algorithm, box):
    folder = reference(f"gadget4/train/{box}")
    snapshot = torchfof.read_snapshot(folder / "snapshot_001.hdf5", device=device)
    with h5py.File(folder / "fof_subhalo_tab_001.hdf5") as file:
        sizes = file["Group/GroupLen"][()]
    # Its snapshots are ordered by group, so a group's label is its offset.
    expected = np.full(len(snapshot), -1)
    expected[: sizes.sum()] = np.repeat(sizes.cumsum() - sizes, sizes)
    length = 0.2 * snapshot.spacing
    labels = torchfof.fof(
        snapshot.positions, length, box_size=snapshot.box_size, algorithm=algorithm
    )
    labels = torch.where(labels.bincount()[labels] >= 32, labels, -1)
    # GADGET-4 links in integer coordinates, which it rounds for output.
    assert (array(labels) != expected).sum() <= 5


def test_the_shipped_snapshot(sample, algorithm):
    length = 0.2 * sample.spacing
    labels = torchfof.fof(sample.positions, length, box_size=sample.box_size, algorithm=algorithm)
    expected = kd_tree_fof(array(sample.positions), length, sample.box_size)
    np.testing.assert_array_equal(array(labels), expected)
