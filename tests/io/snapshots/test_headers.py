"""What each code's header says of units, time, the box and the expansion."""

import struct
import warnings

import h5py
import numpy as np
import pytest
import snapshot_writers as writers
from astropy.cosmology import Flatw0waCDM
from snapshot_writers import BARYON, BOX, MPC, OMEGA, UNITS, A, H, hdf5_snapshot, truth

import torchfof
from torchfof._cli.main import main

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*(That makes it|state its length unit|reading the units)"
)
TIME = {"Time": A, "Redshift": 3.0, "BoxSize": BOX}
COSMOLOGY = {"Omega0": OMEGA, "OmegaLambda": 0.7, "OmegaBaryon": BARYON, "HubbleParam": H}
RATE = Flatw0waCDM(70, OMEGA, w0=-0.7, wa=0.3).efunc(3.0)


def dark(length=1.0, speed=1.0, mass=1.0):
    x, v, m, _ = truth(1)
    return {"Coordinates": x * length, "Velocities": v / A**0.5 * speed, "Masses": m / 1e10 * mass}


def changed(path, **groups):
    with h5py.File(path, "r+") as file:
        for group, values in groups.items():
            (file[group] if group in file else file.create_group(group)).attrs.update(values)
    return path


def assert_true_values(path):
    snapshot = torchfof.read_snapshot(path)
    for field, values in zip(("positions", "velocities", "masses"), truth(1), strict=False):
        np.testing.assert_allclose(getattr(snapshot, field), values, 1e-5)
    found = snapshot.box_size, snapshot.scale_factor, snapshot.cosmology.h, snapshot.spacing
    assert found == pytest.approx((BOX, A, H, BOX / 4), 1e-5)


def test_gizmo(tmp_path):
    header = TIME | {
        "BoxSize": 1e6 * BOX, "HubbleParam": H, "Omega_Matter": OMEGA, "Omega_Baryon": BARYON,
        "UnitLength_In_CGS": MPC / 1e6 / H, "UnitMass_In_CGS": 1.989e33 / H,
        "UnitVelocity_In_CGS": 100.0,
    }  # fmt: skip
    assert_true_values(hdf5_snapshot(tmp_path / "run", {1: dark(1e6, 1e3, 1e10)}, Header=header))


def test_gadget4_without_h(tmp_path):
    settings = COSMOLOGY | UNITS | {"HubbleParam": 1.0, "Hubble": 100 * H}
    types, header = {1: dark(1 / H, 1, 1 / H)}, TIME | {"BoxSize": BOX / H}
    assert_true_values(hdf5_snapshot(tmp_path / "run", types, Header=header, Parameters=settings))


def test_gadget4_binary_without_h(tmp_path):
    path = writers.gadget_binary(tmp_path / "run")
    data = bytearray(path.read_bytes())
    struct.pack_into("<2d", data, 4 + 152, 1.0, 0.07)
    path.write_bytes(data)
    snapshot = torchfof.read_snapshot(path)
    assert (snapshot.box_size, snapshot.cosmology.h) == pytest.approx((0.7 * BOX, 0.7))


def test_units_that_only_the_datasets_state(tmp_path):
    path = hdf5_snapshot(tmp_path / "run", {1: dark(1, 1e3)}, Header=TIME | COSMOLOGY)
    assert_true_values(changed(path, **{"PartType1/Velocities": {"to_cgs": 100.0}}))


@pytest.mark.parametrize("kind", [np.float32, np.longdouble, np.bytes_, lambda x: np.array([x])])
def test_header_values_of_any_type(tmp_path, kind):
    header = {name: kind(value) for name, value in (TIME | COSMOLOGY).items()}
    header |= {"NumPart_ThisFile": [0.0, 64.0], "NumPart_Total": [0.0, 64.0]}
    assert_true_values(hdf5_snapshot(tmp_path / "run", {1: dark()}, Header=header | UNITS))


@pytest.mark.parametrize("kind", ["i2", "u8", "f2", ">f8", np.longdouble])
def test_columns_of_any_type(tmp_path, kind):
    x, ids = np.arange(6).reshape(2, 3), np.arange(1, 3)
    columns = {"Coordinates": x, "Velocities": x, "Masses": ids, "ParticleIDs": ids}
    types = {1: {name: values.astype(kind) for name, values in columns.items()}}
    snapshot = torchfof.read_snapshot(hdf5_snapshot(tmp_path / "run", types, Header={}))
    assert (snapshot.positions.tolist(), snapshot.ids.tolist()) == (x.tolist(), [1, 2])


@pytest.mark.parametrize(
    ("code", "options", "box"),
    [
        ("gadget4", {"PERIODIC": ""}, BOX),
        ("gadget4", {"SELFGRAVITY": ""}, None),
        ("gadget4", {"PERIODIC": "", "LONG_Y_BITS": 2.0}, (BOX, BOX / 4, BOX)),
        ("arepo", {"SELFGRAVITY": ""}, BOX),
        ("arepo", {"GRAVITY_NOT_PERIODIC": ""}, None),
        ("arepo", {"LONG_X": 2.5, "REFLECTIVE_Y": 1.0}, (2.5 * BOX, None, BOX)),
        ("arepo", {"TWODIMS": ""}, (BOX, BOX, None)),
    ],
)
def test_build_options(tmp_path, code, options, box):
    groups = {"Header": TIME | (COSMOLOGY if code == "arepo" else {}), "Config": options}
    path = hdf5_snapshot(tmp_path / "run", {1: dark(0.25)}, Parameters=COSMOLOGY | UNITS, **groups)
    assert torchfof.read_snapshot(path).box_size == box


def test_swift_without_a_period(tmp_path):
    settings = {"InitialConditions:periodic": np.bytes_("0")}
    path = changed(writers.swift(tmp_path / "run"), Parameters=settings)
    assert torchfof.read_snapshot(path).box_size is None


def test_initial_conditions_for_swift(tmp_path):
    with h5py.File(writers.swift(tmp_path / "run"), "r+") as file:
        del file["Cosmology"], file["Header"].attrs["Code"], file["Header"].attrs["Scale-factor"]
        file["Header"].attrs.update(Time=A, Redshift=3.0)
    with pytest.warns(UserWarning, match="stays in Mpc"):
        snapshot = torchfof.read_snapshot(tmp_path / "run", length_unit="Mpc")
    assert snapshot.units == torchfof.Units("Mpc", "km/s", "1e+10 Msun")
    assert (snapshot.box_size, snapshot.scale_factor) == (BOX / H, A)
    np.testing.assert_allclose(snapshot.velocities, truth(1)[1])


def swift(path, rate=RATE):
    stated = {"Omega_m": 0.29, "Omega_nu_0": 0.01, "w_0": -0.7, "w_a": 0.3}
    rates = {"H [internal units]": 70 * rate, "H0 [internal units]": 70}
    return changed(writers.swift(path), Cosmology=stated | rates)


def mp_gadget(path, rate=RATE):
    table = np.array([0, 0.29 * 27.7536627 * BOX**3 / 64, 0, 0, 0, 0])
    return writers.bigfile_folder(
        path, "mp-gadget", OmegaLambda=0.0, OmegaFld=0.7, W0_Fld=-0.7, WA_Fld=0.3, MassTable=table,
        TotNumPartInit=[0, 64, 0, 0, 0, 0], UnitMass_in_g=1.989e43, RSDFactor=10 / A**2 / rate,
    )  # fmt: skip


def fastpm(path, rate=RATE):
    return writers.bigfile_folder(
        path, "fastpm", Omega_cdm=0.29, ParamFile='{\n  ["w0"] = -0.7;\n  wa = 0.3;\n}',
        UsePeculiarVelocity=1, RSDFactor=0.01 / A / rate,
    )  # fmt: skip


@pytest.mark.parametrize("write", [swift, mp_gadget, fastpm])
def test_dark_energy_and_neutrinos(tmp_path, write):
    cosmology = torchfof.read_snapshot(write(tmp_path / "run")).cosmology
    assert cosmology.expansion_rate(A) == pytest.approx(RATE)
    assert (cosmology.omega_matter, cosmology.omega_neutrino) == pytest.approx((0.29, 0.01), 0.01)
    with pytest.warns(UserWarning, match="states H/H0"):
        torchfof.read_snapshot(write(tmp_path / "other", 1.02 * RATE))


def test_fastpm_stores_its_parameter_file_letter_by_letter(tmp_path):
    path, text = writers.bigfile_folder(tmp_path / "run", "fastpm"), b"{\n w0 = -0.7,\n}\0"
    with (path / "Header/attr-v2").open("a") as file:
        file.write(f"ParamFile <S1 {len(text)} {text.hex().upper()} #HUMANE [ ]\n")
    assert torchfof.read_snapshot(path).cosmology.w0 == -0.7


def test_old_fastpm_has_the_mass_that_fills_its_box(tmp_path):
    import bigfile

    with bigfile.File(str(tmp_path / "run"), create=True) as file:
        with file.create("header") as block:
            for name, value in {
                "BoxSize": BOX,
                "NC": 4,
                "OmegaM": 0.25,
                "ScalingFactor": A,
            }.items():
                block.attrs[name] = value
        file.create_from_array("Position", truth(1)[0])
    np.testing.assert_allclose(torchfof.read_snapshot(tmp_path / "run").masses, truth(1)[2])


@pytest.mark.parametrize(
    ("settings", "box", "rate"),
    [
        ("bPeriodic = 1\nbComove = 1\ndOmega0 = 0.3\ndLambda = 0.7", 1.0, (0.3 * 64 + 0.7) ** 0.5),
        (
            "bPeriodic = 0\ndPeriod = 1\nbComove = 1\ndOmega0 = 0.3\ndQuintess = 0.7",
            None,
            24.8**0.5,
        ),
        ("bPeriodic = 1\ndPeriod = 2\ndyPeriod = 0\ndzPeriod = 3", (2.0, None, 3.0), None),
    ],
)
def test_a_tipsy_run_without_units(tmp_path, settings, box, rate):
    path = writers.tipsy(tmp_path / "run")
    path.with_suffix(".param").write_text(settings)
    snapshot = torchfof.read_snapshot(path)
    assert (snapshot.box_size, snapshot.units.length) == (box, "as in the file")
    assert (snapshot.cosmology and snapshot.cosmology.expansion_rate(A)) == pytest.approx(rate)


@pytest.mark.parametrize(
    ("header", "note"),
    [
        ({"Redshift": 1.0, "ComovingIntegrationOn": 1}, "a = 0.25 but a redshift of 1"),
        ({"Redshift": 1.0}, "not read as cosmological"),
        ({"Omega0": 0.25}, "Omega0 as 0.25 in /Header"),
        ({"h": 70.0}, "as H0"),
        ({"Omega_b": 0.5}, "more baryons than matter"),
        ({"MassTable": [0, 1.0]}, "particle mass of 1 in its header"),
        ({"BoxSize": BOX / 1000}, "particles that span"),
    ],
)
def test_a_header_that_contradicts_itself(tmp_path, header, note):
    groups = {"Header": TIME | header, "Parameters": UNITS | {"Omega0": OMEGA}}
    with pytest.warns(UserWarning, match=note):
        torchfof.read_snapshot(hdf5_snapshot(tmp_path / "run", {1: dark()}, **groups))


def test_the_layout_of_illustris_tng(tmp_path):
    """Two pieces with tracers, of which the second has no gas."""
    header = TIME | COSMOLOGY | UNITS | {"NumFilesPerSnapshot": 2}
    header |= {
        "NumPart_Total": [27, 64, 0, 8, 0, 0],
        "MassTable": [0, dark()["Masses"][0], 0, 9, 0, 0],
    }
    gas = {"Coordinates": truth(0)[0], "Velocities": truth(0)[1], "Masses": truth(0)[2] / 1e10}
    for piece, rows in enumerate([slice(30), slice(30, 64)]):
        types = {1: {name: dark()[name][rows] for name in ("Coordinates", "Velocities")}}
        types |= {3: {"ParentID": np.arange(4), "TracerID": np.arange(4)}}
        path = tmp_path / f"snap_099.{piece}.hdf5"
        hdf5_snapshot(path, types | ({} if piece else {0: gas}), Header=header)
    assert_true_values(tmp_path)
    assert len(torchfof.read_snapshot(tmp_path, attach=0)) == 91
    with pytest.raises(ValueError, match="they are tracers"):
        torchfof.read_snapshot(tmp_path, attach=3)


def test_a_damaged_type_stops_only_those_who_ask_for_it(tmp_path):
    folder = writers.bigfile_folder(tmp_path / "folder", "mp-gadget")
    (folder / "0/Position/000001").write_bytes(b"")
    short = changed(writers.arepo(tmp_path / "short"), Header={"NumPart_Total": [28, 64]})
    for path, message in ((folder, "truncated"), (short, "claims 28")):
        assert len(torchfof.read_snapshot(path)) == 64
        with pytest.raises(ValueError, match=message):
            torchfof.read_snapshot(path, types=0)


def test_a_wrong_omega_can_be_replaced(tmp_path, capsys):
    warnings.simplefilter("always")
    path = changed(writers.swift(tmp_path / "run"), Header={"BoxSize": [10 * BOX / H] * 3})
    main(["find", str(path), "--omega-matter", "0.2", "-o", str(tmp_path / "out.hdf5")])
    length = torchfof.load_catalog(tmp_path / "out.hdf5").settings["linking_length"]
    assert length == pytest.approx(0.2 * 5 * (0.25 / 0.15) ** (1 / 3))
    assert "using 0.2 instead" in capsys.readouterr().err
