"""Lightning's checkpoints as safetensors and JSON, so that resuming unpickles nothing."""

from collections import OrderedDict
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.io import CheckpointIO
from torch import Tensor

from torchfof._io.tensor_file import read_tensors, write_tensors

FORMAT_VERSION = 1


def _to_json(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        tensors[name := str(len(tensors))] = value
        return {"tensor": name}
    if isinstance(value, dict):  # as pairs, since keys may be numbers
        return {"dict": [[key, _to_json(item, tensors)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [_to_json(item, tensors) for item in value]}
    return value


def _from_json(value: Any, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "tensor":
        return tensors[content]
    if kind == "dict":
        return OrderedDict((key, _from_json(item, tensors)) for key, item in content)
    return (tuple if kind == "tuple" else list)(_from_json(item, tensors) for item in content)


class SafeCheckpoints(CheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        tensors: dict[str, Tensor] = {}
        record = _to_json(checkpoint, tensors)
        write_tensors(path, "checkpoint", FORMAT_VERSION, tensors, record)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            tensors, record = read_tensors(Path(path), "checkpoint", FORMAT_VERSION)
            return dict(_from_json(record, tensors).items())
        except (RecursionError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{path} has a damaged record; copy it again ({error})") from error

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
