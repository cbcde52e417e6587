"""Which of ROCKSTAR's haloes load as subhaloes."""

import numpy as np
import pytest

import torchfof
from torchfof._io.catalogs import rockstar_hosts

HEADER = """\
#ID DescID Mvir Vmax Rvir Np X Y Z {}
#a = 1.000000
#Om = 0.300000; Ol = 0.700000; h = 0.680000
#Box size: 10.000000 Mpc/h
"""


def hosts_of(folder, rows, more=""):
    """A row is an ID, Vmax, Rvir, X, and any further columns."""
    lines = [
        "{} -1 1e12 {} {} 50 {} 5 5 ".format(*row) + " ".join(map(str, row[4:])) for row in rows
    ]
    (path := folder / "out_0.list").write_text(HEADER.format(more) + "\n".join([*lines, ""]))
    return torchfof.load_catalog(path).host.tolist()


@pytest.mark.parametrize("box", [10.0, 0.0])
def test_parents_are_those_of_a_search_of_all_pairs(monkeypatch, box):
    monkeypatch.setattr(rockstar_hosts, "SPHERES_AT_ONCE", 50)
    rng = np.random.default_rng(0)
    position, vmax = 10 * rng.random((600, 3)), rng.random(600)
    radius = np.append((0.3 / rng.random(598) ** 0.4).round(1), [0, 7])
    offset = np.abs(position[:, None] - position)
    distance = np.linalg.norm(np.minimum(offset, box - offset) if box else offset, axis=2)
    inside = (distance < np.minimum(radius, box / 2.01 or np.inf)) & (radius[:, None] < radius)
    expected = np.where(inside.any(1), np.where(inside, vmax, np.inf).argmin(1), -1)
    assert len(set(expected)) > 30
    assert rockstar_hosts.find_parents(position, radius, vmax, box).tolist() == expected.tolist()


def test_the_search_is_not_quadratic_in_a_zoom():
    position = np.random.default_rng(0).random((300_000, 3))
    radius = np.append(np.full(len(position) - 1, 0.001), 0.4)
    inside = np.linalg.norm(position - position[-1], axis=1) < 0.4
    parents = rockstar_hosts.find_parents(position, radius, radius, 1000.0)
    assert ((parents >= 0) == inside)[:-1].all()


def test_the_host_is_at_the_top_of_the_chain_also_across_the_box(tmp_path):
    rows = [(0, 50, 50, 1.1), (1, 200, 400, 0.8), (2, 900, 1000, 9.9), (3, 90, 100, 5)]
    assert hosts_of(tmp_path, rows) == [2, 2, -1, -1]


def test_pid_counts_before_positions_and_a_lost_host_leaves_subhalos(tmp_path):
    pids = {70: 30, 30: 50, 50: -1, 10: 99, 20: 10, 40: -1}
    rows = [(id, 100, 100 + id, 5, pid) for id, pid in pids.items()]
    assert hosts_of(tmp_path, rows, "PID") == [2, 2, -1, 3, 4, -1]
    rows = [(0, 9, 9, 1, -1, -1), (1, 9, 9, 2, 7, 0)]
    assert hosts_of(tmp_path, rows, "PID UPID") == [-1, 0]


def test_a_list_that_was_cut_before_it_had_pids_warns(tmp_path):
    with pytest.warns(UserWarning, match="haloes were cut from it"):
        assert hosts_of(tmp_path, [(0, 9, 100, 1), (2, 9, 100, 5)]) == [-1, -1]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([(0, 1), (1, 0)], "form a circle"),
        ([(0, 1), (1, 2), (2, 0)], "form a circle"),
        ([(4, -1), (4, -1)], "the ID 4 twice"),
        ([(0, "nan")], "not a whole number"),
    ],
)
def test_bad_pids(tmp_path, pairs, message):
    with pytest.raises(ValueError, match=f"out_0.list.*{message}"):
        hosts_of(tmp_path, [(id, 9, 9, 1, pid) for id, pid in pairs], "PID")
