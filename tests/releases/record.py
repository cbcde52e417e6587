"""Records all that one installed torchfof reads: python record.py HOME OUTPUT FOLDER...

This runs under every release, so it uses nothing but `read_snapshot` and `load_catalog`.
"""

import dataclasses
import hashlib
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import torch

import torchfof

CALLS = [
    ("read_snapshot", {}),
    ("read_snapshot", {"length_unit": "as-is"}),
    *(("read_snapshot", {"types": kind}) for kind in (0, 2, 3, 4, 5)),
    ("load_catalog", {}),
    ("load_catalog", {"members": False}),
    ("load_catalog", {"groups": True}),
]
# Any other exception is a crash.
REFUSALS = (ValueError, OSError, ImportError)


def flatten(value, name, output):
    """Yields every value inside with its name. A tensor is saved in `output`, under its digest."""
    if torch.is_tensor(value):
        array = value.numpy()
        digest = hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        path = output / f"{digest.hexdigest()}.npy"
        if not path.exists():
            np.save(path, array)
        yield name, {"array": path.name}
    elif dataclasses.is_dataclass(value) or isinstance(value, dict):
        yield name, type(value).__name__
        for key, part in (value if isinstance(value, dict) else vars(value)).items():
            yield from flatten(part, f"{name}.{key}".lstrip("."), output)
    else:
        yield name, repr(value.item() if isinstance(value, np.generic) else value)


def record(folders, output):
    """By path and call: the values read, or the error. Folders are tried as well as files."""
    outcomes = {}
    for path in sorted(path for folder in folders for path in (folder, *folder.rglob("*"))):
        for function, options in CALLS:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    result = getattr(torchfof, function)(path, **options)
            except Exception as error:
                kind = "refused" if isinstance(error, REFUSALS) else "crashed"
                outcome = {kind: f"{type(error).__name__}: {error}"}
            else:
                outcome = {"values": dict(flatten(result, "", output))}
            arguments = ", ".join(f"{key}={value!r}" for key, value in options.items())
            outcomes.setdefault(str(path), {})[f"{function}({arguments})"] = outcome
    return outcomes


if __name__ == "__main__":
    home, output, *folders = map(Path, sys.argv[1:])
    if Path(torchfof.__file__).resolve().parents[1] != home.resolve():
        sys.exit(f"Python imported {torchfof.__file__}, and not the torchfof in {home}")
    (output / "record.json").write_text(json.dumps(record(folders, output)))
