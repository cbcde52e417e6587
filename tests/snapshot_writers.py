"""Writes small snapshots in other codes' formats, from those formats' own descriptions."""

import struct

import h5py
import numpy as np

A, OMEGA, BARYON, H, BOX = 0.25, 0.3, 0.05, 0.7, 20.0
COUNTS = {0: 27, 1: 64}
MPC = 3.085678e24
UNITS = {"UnitLength_in_cm": MPC, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}


def truth(kind):
    """Mpc/h, peculiar km/s and Msun/h; together the two types fill the box."""
    rng, count = np.random.default_rng(kind), COUNTS[kind]
    mean = (BARYON if kind == 0 else OMEGA - BARYON) * 2.77536627e11 * BOX**3 / count
    masses = mean * (np.linspace(0.5, 1.5, count) if kind == 0 else np.ones(count))
    ids = 1000 * kind + rng.permutation(count)
    return rng.uniform(0, BOX, (count, 3)), rng.normal(0, 300, (count, 3)), masses, ids


def in_gadget_units(kind, per_mpc=1000):
    x, v, m, ids = truth(kind)
    return x * per_mpc, v / A**0.5, m / 1e10, ids


def gadget_binary(path, *, labeled=False, order="<", real="f4", whole="u4", types=None, pieces=1):
    """`types` chooses GADGET-4's header, for that many types."""
    for piece in range(pieces):
        gas, dark = ([np.array_split(c, pieces)[piece] for c in in_gadget_units(k)] for k in COUNTS)
        rest = [0] * ((types or 6) - 2)
        counts, totals = [len(gas[0]), len(dark[0]), *rest], [*COUNTS.values(), *rest]
        table = [0, dark[2][0], *rest]
        if types:
            layout = f"{2 * types}q{types + 3}di4x2q"
            values = *counts, *totals, *table, A, 3.0, 1000 * BOX, pieces, 0, 0
        else:
            layout = "6i8d2i6I2i4d96x"
            values = *counts, *table, A, 3.0, 0, 0, *totals, 0, pieces, 1000 * BOX, OMEGA, 0.7, H
        blocks = {
            b"HEAD": struct.pack(order + layout, *values),
            b"POS ": np.concatenate([gas[0], dark[0]]).astype(order + real).tobytes(),
            b"VEL ": np.concatenate([gas[1], dark[1]]).astype(order + real).tobytes(),
            b"ID  ": np.concatenate([gas[3], dark[3]]).astype(order + whole).tobytes(),
            b"MASS": gas[2].astype(order + real).tobytes(),
            b"U   ": bytes(4 * len(gas[0])),
        }
        with (path if pieces == 1 else path.with_name(f"{path.name}.{piece}")).open("wb") as file:
            for label, block in blocks.items():
                for record in [label + struct.pack(order + "I", len(block) + 8)] * labeled + [
                    block
                ]:
                    size = struct.pack(order + "I", len(record))
                    file.write(size + record + size)
    return path


def arepo(path, **compression):
    with h5py.File(path, "w") as file:
        counts = [*COUNTS.values(), 0, 0, 0, 0]
        file.create_group("Header").attrs.update(
            NumPart_ThisFile=counts, NumPart_Total=counts, NumPart_Total_HighWord=[0] * 6,
            MassTable=[0, in_gadget_units(1)[2][0], 0, 0, 0, 0], Time=A, Redshift=3.0,
            BoxSize=1000 * BOX, NumFilesPerSnapshot=1, Omega0=OMEGA, OmegaLambda=0.7, HubbleParam=H,
        )  # fmt: skip
        for kind in COUNTS:
            names = "Coordinates", "Velocities", "Masses", "ParticleIDs"
            for name, values in zip(names, in_gadget_units(kind), strict=True):
                if (name, kind) != ("Masses", 1):
                    file.create_dataset(f"PartType{kind}/{name}", data=values, **compression)
    return path


def swift(path, virtual=False):
    with h5py.File(path, "w") as file:
        counts = [*COUNTS.values(), 0, 0, 0, 0, 0]
        file.create_group("Header").attrs.update(
            {
                "Code": "SWIFT",
                "NumPart_ThisFile": counts,
                "TotalNumberOfParticles": counts,
                "Time": [0.002],
            }
            | {
                "Scale-factor": [A],
                "BoxSize": [BOX / H] * 3,
                "Virtual": [int(virtual)],
                "MassTable": [0] * 7,
            }
        )
        file.create_group("Cosmology").attrs.update(
            {
                "Cosmological run": [1],
                "h": [H],
                "Omega_m": [OMEGA],
                "Omega_b": [BARYON],
                "Omega_lambda": [0.7],
            }
        )
        units = {
            "length in cgs (U_L)": 3.08567758e24,
            "mass in cgs (U_M)": 1.98841e43,
            "time in cgs (U_t)": 3.08567758e19,
        }
        file.create_group("Units").attrs.update(
            {f"Unit {name}": [unit] for name, unit in units.items()}
        )
        for kind in COUNTS:
            x, v, m, ids = truth(kind)
            for name, values in {
                "Coordinates": x / H,
                "Velocities": v,
                "Masses": m / H / 1e10,
                "ParticleIDs": ids,
            }.items():
                key = f"PartType{kind}/{name}"
                if not virtual:
                    file[key] = values
                    continue
                layout = h5py.VirtualLayout(values.shape, values.dtype)
                for piece, rows in enumerate([slice(0, 20), slice(20, len(values))]):
                    with h5py.File(path.with_suffix(f".{piece}.hdf5"), "a") as part:
                        part[key] = values[rows]
                    layout[rows] = h5py.VirtualSource(
                        f"{path.stem}.{piece}.hdf5", key, values[rows].shape
                    )
                file.create_virtual_dataset(key, layout)
    return path


def bigfile_folder(path, code, **changes):
    import bigfile

    header = {
        "MassTable": [0, truth(1)[2][0] / 1e10, 0, 0, 0, 0],
        "HubbleParam": H,
        "OmegaLambda": 0.7,
    }
    if code == "fastpm":
        header |= {"ScalingFactor": A, "BoxSize": BOX, "Omega0": OMEGA - BARYON, "OmegaM": OMEGA}
    else:
        header |= {"Time": A, "BoxSize": 1000 * BOX, "Omega0": OMEGA, "UsePeculiarVelocity": 0}
        header |= {"UnitLength_in_cm": 3.085678e21}
    with bigfile.File(str(path), create=True) as file:
        with file.create("Header") as block:
            for name, value in (header | changes).items():
                block.attrs[name] = value
        for kind in COUNTS:
            x, v, m, ids = truth(kind)
            x, v = (x, v) if code == "fastpm" else (1000 * x, A * v)
            for name, values in {"Position": x, "Velocity": v, "ID": ids, "Mass": m / 1e10}.items():
                if (name, kind) != ("Mass", 1):
                    file.create_from_array(f"{kind}/{name}", values, Nfile=2)
    return path


def tipsy(path):
    """In the usual units: the box, the critical mass in it, and G = 1."""
    mass_unit = 2.77536627e11 * BOX**3
    speed_unit = A * (4.30091e-9 * mass_unit / BOX) ** 0.5
    with path.open("wb") as file:
        file.write(struct.pack(">d6i", A, sum(COUNTS.values()), 3, *COUNTS.values(), 0, 0))
        for kind, extra in ((0, 5), (1, 2)):
            x, v, m, _ = truth(kind)
            rows = np.column_stack(
                [m / mass_unit, x / BOX, v / speed_unit, np.ones((len(m), extra))]
            )
            file.write(rows.astype(">f4").tobytes())
    settings = {
        "dKpcUnit": 1000 * BOX / H,
        "dMsolUnit": mass_unit / H,
        "dHubble0": (8 * np.pi / 3) ** 0.5,
    }
    settings |= {"dOmega0": OMEGA, "dLambda": 0.7, "bComove": 1, "dPeriod": 1, "bPeriodic": 1}
    path.with_suffix(".param").write_text("".join(f"{k} = {v}\n" for k, v in settings.items()))
    return path


def hdf5_snapshot(path, types, **groups):
    """From the datasets of each type and the attributes of each group."""
    counts = [len(next(iter(types[kind].values()))) if kind in types else 0 for kind in range(6)]
    groups["Header"] = {"NumPart_ThisFile": counts} | groups["Header"]
    with h5py.File(path, "w") as file:
        for group, values in groups.items():
            file.create_group(group).attrs.update(values)
        for kind, columns in types.items():
            file.create_group(f"PartType{kind}").update(columns)
    return path
