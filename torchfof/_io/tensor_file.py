"""Tensors with a JSON record, as safetensors: weights and checkpoints hold no pickle."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfof._io.atomic import PathLike, atomic_path
from torchfof._io.hdf5 import check_version


def write_tensors(
    path: PathLike, kind: str, version: int, tensors: Mapping[str, Tensor], record: object
) -> None:
    from safetensors.torch import save

    header = {
        "Format": f"torchfof {kind}",
        "FormatVersion": str(version),
        "Record": json.dumps(record),
    }
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(copies, header))


def read_tensors(path: Path, kind: str, newest: int) -> tuple[dict[str, Tensor], Any]:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "pt") as file:
            header = file.metadata() or {}
            check_version(path, header, kind, newest)
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
            return tensors, json.loads(header["Record"])
    except (SafetensorError, KeyError, json.JSONDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is truncated, or not the safetensors file of torchfof {kind} ({error}); "
            "copy it again"
        ) from error
