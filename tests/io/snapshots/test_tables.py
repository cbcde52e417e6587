"""Tables of particles, as people save them."""

import numpy as np
import pytest
from astropy.table import Table

import torchfof
from torchfof._io.snapshots.power_table import read_power_table

XYZ = [[1.5, -2.25, 3], [40, 5e-3, 6.125]]
PLAIN = "x,y,z\n1.5,-2.25,3\n40,5e-3,6.125\n"
ECSV = (
    "# %ECSV 1.0\n# ---\n# datatype:\n"
    "# - {name: x, datatype: float64}\n# - {name: y, datatype: float64}\n"
)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(",", "\t").encode("utf-16-be"),
        PLAIN.replace("\n", "\r").replace("-2", "\u22122").encode(),
        ("Données, 2026\n\n" + PLAIN.replace(",", ";").replace(".", ",")).encode("cp1252"),
        b'x,y,z\n"1,5","-2,25",3\n40,"0,005","6,125"\n',
        b"1.5 -2.25 3\n\n# a comment\n  4.0D+01\t0.005  6.125",
        b"# run 7\n# Z  X  Y\n3 1.5 -2.25\n6.125 40 .005\n",
        b"# Columns: x y z\n1.5 -2.25 3\n40 .005 6.125\n",
        b"# columns are z y x in the box\n3,-2.25,1.5\n6.125,.005,40\n",
        b"# a box of 100 x 100 x 100\n1.5 -2.25 3\n40 .005 6.125\n",
        b'"x" "y" "z"\n"1" 1.5 -2.25 3\n"2" 40 .005 6.125\n',
        b"# x y z\n\t1.5\t-2.25\t3\n\t40\t.005\t6.125\n",
        b"\tx\ty\tz\n\t1.5\t-2.25\t3\n\t40\t.005\t6.125\n",
        b"name\tx\ty\tz\n\t1.5\t-2.25\t3\nb\t40\t.005\t6.125\n",
        b",x,y,z\n0,1.5,-2.25,3\n1,40,.005,6.125\n",
        b'"name","pos_x","pos_y","pos_z",\n"a b","1.5","-2.25","3",\n,,,,\nc, 40, 5e-3, 6.125,\n',
    ],
)
def test_text(tmp_path, content):
    (tmp_path / "table").write_bytes(content)
    snapshot = torchfof.read_snapshot(tmp_path / "table")
    assert snapshot.positions.tolist() == XYZ
    assert (snapshot.box_size, snapshot.units.length) == (None, "as in the file")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "1,2\n", "line 4 does not have the 3 values"),
        (PLAIN + "1,,2\n", "line 4: y is missing"),
        (PLAIN + "1,2,n/a\n", "line 4: z is 'n/a'"),
        (PLAIN + "nan,2,3\n", "line 4: x is nan"),
        ("x;y;z\n1,234;2,345;3,456\n", "decimal mark or group thousands"),
        ("1 2 3 4\n5 6 7 8\n", "name them x, y, z"),
        ("x,y,z,X\n1,2,3,4\n", "repeats"),
        ("x [kpc],y [Mpc],z [Mpc]\n1,2,3\n", "use one unit"),
        ("x,y\nn/a,1\n2,3\n", "line 2: x is 'n/a'"),
        ("x y z\n- - 1\n2 3 4\n", "line 2: x is '-'"),
        (PLAIN + "#DIV/0!,2,3\n", "line 4: x is '#DIV/0!'"),
        (PLAIN + "1,2,\u2014\n", "line 4: z is '\u2014'"),
        ("x\ty\tz\tm\n\t2.5\t3.5\t1.5\n4\t5\t6\t1\n", "table, line 2: x is missing"),
        ("x\ty\tz\n1\t2\t3\n\t\t6\n", "table, line 3: x is missing"),
        ("x\ty\tz\trho\n\t2.5\t3.5\t1.5\n\t5\t6\t1\n", "table, line 2: x is missing"),
        ("x\ty\tz\tname\n1\t2\t3\t\u00e9\n\t5\t6\tb\n", "table, line 3: x is missing"),
        ('x,y,z\n"1,5",2,3\n,5,6\n', "table, line 3: x is missing"),
        (ECSV + "x y\n1 2\n3\n", "table is no well-formed ECSV"),
        pytest.param(ECSV + "# meta: " + "[" * 2000, "table is no .*line 6 is nested", id="deep"),
        (ECSV + "# meta: &a [*a]\nx y\n1 2\n", "table is no .*line 6 has an alias"),
        pytest.param("1,2\n3," + "4" * 200_000, "table: line 2 is too long", id="long"),
        ("0,1,2\n1.5,2.5,3.5\n", "could number the columns"),
        ("x,y,z\n", "no table of numbers"),
        ("", "is empty"),
        ("x;y\n0,5;3.800,5\n1,5;68,5\n", "decimal mark or group thousands"),
        ("x y z\n1.5 2 3 4\n2.5 6 7 8\n", "4 columns under the 3 names"),
        ("# id x y z\n1.5 2 3\n2.5 6 7\n", "3 columns under the 4 names"),
        ("0 1.5 2.5\n1 3.5 4.5\n", "could number the rows"),
        ("#ID DescID Mvir X Y Z\n#a = 1\n1 2 3 4 5 6\n", "is a halo list"),
        ("#ID(1) hostHalo(2) Mvir(3)\n1 2 3\n", "is a halo list"),
        ("ncpu = 2\n1 0.0 4.0\n", "info file of a RAMSES output"),
        ("#ASDF 1.0.0\n1.5 2.5\n", "is an ASDF file"),
        pytest.param("1.5 2.5\n" * 600 + "\x00\x01", "begins as text but is binary", id="binary"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, message):
    (tmp_path / "table").write_text(content)
    with pytest.raises(ValueError, match=message):
        torchfof.read_snapshot(tmp_path / "table")


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "npy"])
def test_named_columns(tmp_path, kind):
    table = Table(np.hstack([XYZ, XYZ]), names=["x", "y", "z", "vx", "vy", "vz"])
    table["mass"], table["ID"] = [2.0, 3.0], [2**60 + 1, 7]
    if kind == "npy":
        with (tmp_path / "table").open("wb") as file:
            np.save(file, table.as_array())
    else:
        table["x"].unit = table["y"].unit = table["z"].unit = "kpc"
        table.write(tmp_path / "table", format=kind)
    snapshot = torchfof.read_snapshot(tmp_path / "table")
    assert snapshot.positions.tolist() == snapshot.velocities.tolist() == XYZ
    assert (snapshot.masses.tolist(), snapshot.ids.tolist()) == ([2, 3], [2**60 + 1, 7])
    assert snapshot.units.length == ("as in the file" if kind == "npy" else "kpc")


def test_units_in_a_header(tmp_path):
    (tmp_path / "table").write_text("x (kpc/h) y (kpc/h) Z (KPC/H) m [MSUN/H]\n1000 2000 500 7\n")
    snapshot = torchfof.read_snapshot(tmp_path / "table", box_size=4000)
    assert (snapshot.positions.tolist(), snapshot.box_size) == ([[1, 2, 0.5]], 4)
    assert snapshot.units == torchfof.Units()


@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, lambda x: np.array(x, ">f4")])
def test_npy(tmp_path, layout):
    np.save(tmp_path / "x.npy", layout(XYZ))
    np.testing.assert_allclose(torchfof.read_snapshot(tmp_path / "x.npy").positions, XYZ)
    (tmp_path / "cut").write_bytes((tmp_path / "x.npy").read_bytes()[:-1])
    with pytest.raises(ValueError, match="cut is truncated"):
        torchfof.read_snapshot(tmp_path / "cut")


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "x.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="no plain array"):
        torchfof.read_snapshot(tmp_path / "x.npy")


@pytest.mark.parametrize(
    "content",
    [
        "0.5 30\n2.5 4\n",
        "P(k),k [h/Mpc]\n30,0.5\n4,2.5\n",
        "# z k/h Pk\n0 0.5 30\n0 2.5 4\n",
        "# for k=1e-5 to 3 h/Mpc\n#  1:k (h/Mpc)   2:P (Mpc/h)^3\n0.5 30\n2.5 4\n",
        "# Columns: P(k) [h^-3 Mpc^3]  k [h Mpc^-1]\n30 0.5\n4 2.5\n",
        "# H0 = 67.7 km/s/Mpc, pivot = 0.05 1/Mpc\n k P\n0 0.5 30\n1 2.5 4\n",
    ],
)
def test_power_table(tmp_path, content):
    (tmp_path / "table").write_text(content)
    assert np.array(read_power_table(tmp_path / "table")).tolist() == [[0.5, 2.5], [30, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k [1/Mpc],P\n0.5,30\n", "convert k to h/Mpc"),
        ("# k [h/Mpc]  P(k) [Mpc^3]\n0.5 30\n", "other units"),
        ("k P\nMpc^-1 Mpc^3\n0.5 30\n", "other units"),
        ("# k in h/kpc\n0.5 30\n", "other units"),
        ("# log10(k) log10(P)\n0.5 30\n", "themselves"),
        ("0 0.5 30\n", "name one k and one P"),
        ('k,P\n0.5,"3,500.5"\n2.5,4\n', "decimal mark or group thousands"),
    ],
)
def test_an_unclear_power_table_is_refused(tmp_path, content, message):
    (tmp_path / "table").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_power_table(tmp_path / "table")
