"""A catalog as a table: its rows, its columns, and its copies."""

import dataclasses

import numpy as np
import pytest
import torch
from oracles import array

import torchfof
from torchfof._data.catalog import COLUMNS
from torchfof._data.columns import Column
from torchfof._data.definitions import as_definition


@pytest.fixture(scope="module")
def halos(sample):
    return torchfof.find_halos(sample)[:12]


@pytest.mark.parametrize(
    "rows",
    [
        slice(2, 7),
        slice(None, None, -3),
        slice(5, 2),
        [],
        -1,
        [7, 0, -2, 7],
        range(3),
        np.arange(12) % 3 == 1,
        np.array([4, 3], np.int32),
        torch.arange(12) > 8,
        torch.tensor(5),
    ],
    ids=str,
)
def test_rows_keep_their_members(halos, sample, rows):
    chosen = np.arange(12)[array(rows) if torch.is_tensor(rows) else rows].reshape(-1).tolist()
    found, labels = halos[rows], np.full(len(sample), -1)
    assert len(found) == len(chosen)
    for name in halos.columns:
        assert found[name].tolist() == [halos[name][row].tolist() for row in chosen]
    for place, row in reversed(list(enumerate(chosen))):
        labels[array(halos.labels == row)] = place
        assert torch.equal(found.members(place), (halos.labels == row).nonzero()[:, 0])
    np.testing.assert_array_equal(array(found.labels), labels)
    assert torch.equal(found.member_ids, sample.ids[found.member_index])


def test_catalogs_without_member_lists(halos):
    labeled = dataclasses.replace(halos, member_index=None, member_offset=None, member_ids=None)
    assert torch.equal(labeled[[3, 1]].labels, halos[[3, 1]].labels)
    bare = dataclasses.replace(labeled, labels=None)[[3, 1]]
    assert (bare.labels, bare.size.tolist()) == (None, halos.size[[3, 1]].tolist())


def test_a_column_of_the_catalogs_own_rows_is_renumbered(halos, monkeypatch):
    monkeypatch.setitem(COLUMNS, "parent", Column("GroupParent", own_rows=True))
    linked = dataclasses.replace(halos[:4], parent=halos.size.new_tensor([-1, 0, 3, -1]))
    assert linked[[2, 1, 0]].parent.tolist() == [0, 2, -1]
    assert linked[[2, 1, 0]][[2, 0]].parent.tolist() == [-1, 1]


def test_gradients_pass_through_a_selection(device):
    def columns(positions, masses):
        found = torchfof.find_halos(positions, 0.2, masses=masses, min_members=2)[[2, 0, 2]]
        return found.position, found["mass"], found.rms_radius

    inputs = [torch.rand(shape, dtype=torch.float64).to(device) for shape in ((30, 3), 30)]
    inputs = [part.requires_grad_() for part in inputs]
    assert all(column.requires_grad for column in columns(*inputs))
    assert torch.autograd.gradcheck(columns, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("key", "error", "message"),
    [
        ("radius", KeyError, "only size, mass"),
        (12, IndexError, "no halo 12"),
        ([0, -13], IndexError, "no halo -13"),
        (torch.ones(5, dtype=torch.bool), IndexError, r"shape \[12\]"),
        (torch.zeros(2, 1, dtype=torch.int64), IndexError, "one axis"),
        (torch.ones(12), TypeError, "float32"),
        (torch.ones(12, dtype=torch.uint8), TypeError, "uint8"),
        (["mass", "size"], TypeError, "one column"),
        ((0, 1), TypeError, "indices alone"),
    ],
)
def test_bad_keys(halos, key, error, message):
    with pytest.raises(error, match=message):
        halos[key]


def test_columns_by_name(halos):
    assert halos["mass"] is halos.mass
    assert ("velocity" in halos, "radius" in halos, "labels" in halos) == (True, False, False)
    with pytest.raises(TypeError, match="not iterable"):
        list(halos)


def test_to_table_and_pandas(halos):
    from astropy import units
    from astropy.cosmology.units import littleh

    table = halos.to_table()
    found = [table[name].unit for name in ("size", "z", "mass", "vy")]
    assert found == [None, units.Mpc / littleh, units.Msun / littleh, units.km / units.s]
    assert (table.meta["settings"]["b"], table.meta["box_size"]) == (0.2, halos.box_size)
    frame = table.to_pandas()
    np.testing.assert_array_equal(frame[["x", "y", "z"]], array(halos.position))
    assert halos[frame.sort_values("vx").index.to_numpy()].velocity[:, 0].diff().min() > 0
    table["size"][0] = 0
    assert halos.size[0] > 0


def test_a_table_of_bare_positions_claims_no_unit():
    table = torchfof.find_halos(torch.rand(30, 4, requires_grad=True), 9.0).to_table()
    assert (table["x3"].unit, table["mass"].unit) == (None, "count")


def test_to_a_dtype_leaves_integers_alone(sample, halos):
    large = dataclasses.replace(sample, ids=sample.ids + 2**40, primary=sample.ids > 5)
    for record in (large, halos):
        moved = record.to("cpu", torch.float64)
        for name, values in vars(record).items():
            if torch.is_tensor(values):
                dtype = torch.float64 if values.is_floating_point() else values.dtype
                assert getattr(moved, name).dtype == dtype
                assert torch.equal(getattr(moved.to(torch.float32).cpu(), name), values.cpu())
        with pytest.raises(TypeError, match=r"torch\.float16"):
            record.to(torch.float16)


def test_rounding_leaves_a_center_in_the_box():
    edge = torch.tensor([[10 - 1e-9]], dtype=torch.float64)
    halos = torchfof.find_halos(edge, 1.0, box_size=10.0, min_members=1)
    assert 0 <= halos.to(torch.float32).position < 10


def test_detach_and_redshift():
    x, omega = torch.rand(30, 3, requires_grad=True), torch.tensor(0.25, requires_grad=True)
    snapshot = torchfof.Snapshot(x, scale_factor=0.25, cosmology=torchfof.Cosmology(omega))
    halos = torchfof.find_halos(snapshot, 9.0)
    assert halos.position.requires_grad
    assert not halos.detach().position.requires_grad
    assert not snapshot.detach().positions.requires_grad
    assert type(halos.detach().cosmology.omega_matter) is float
    assert halos.redshift == snapshot.redshift == 3
    assert torchfof.Snapshot(x).redshift is None


def test_spellings_of_definitions():
    spelled = ["M200c", "m200m", "200b", "Mvir", "M_Crit500", "Mean200"]
    assert [*map(as_definition, spelled)] == ["m200c", "m200b", "m200b", "mvir", "m500c", "m200b"]
    for unclear in ("m200", "m500m", 200):
        with pytest.raises(ValueError, match="must be one of m200b"):
            as_definition(unclear)
