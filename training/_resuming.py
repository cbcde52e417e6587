"""Whether a folder's run may go on with a config, and from which checkpoint."""

import operator
import warnings
from pathlib import Path

import numpy as np

from ._checkpoints import SafeCheckpoints
from ._config import Config, Data, Training

# Other validation boxes give losses that cannot be compared with the best so far.
FIXED_KEYS = ("model", "definition", "seed", "data.validation")
SILENT_KEYS = ("root", "workers", "epochs", "patience", "accelerator")
WARNED_KEYS = [
    f"{section}.{key}"
    for section, keys in (("data", Data.model_fields), ("training", Training.model_fields))
    for key in keys
    if key not in SILENT_KEYS
]


def checkpoint_in(folder: Path) -> Path | None:
    """Returns the checkpoint to resume from. Raises if a new run would replace weights."""
    last, best, weights = (
        folder / name for name in ("last.ckpt", "best.ckpt", "weights.safetensors")
    )
    if last.exists():
        return last
    if weights.exists() and not best.exists():
        raise FileExistsError(f"{weights} exists and has no checkpoint; set output=FOLDER")
    return best if weights.exists() else None


def is_finished(config: Config, path: Path) -> bool:
    """Whether the run has ended. Raises for another run's checkpoint, and warns of changes."""
    checkpoint = SafeCheckpoints().load_checkpoint(path)
    before = Config.model_validate(checkpoint["config"])

    def changed(key: str) -> bool:
        return bool(operator.attrgetter(key)(before) != operator.attrgetter(key)(config))

    for key in (*FIXED_KEYS, *(["start_from"] if config.start_from else [])):
        if changed(key):
            raise ValueError(f"{path.parent} holds a run with another `{key}`; set output=FOLDER")
    losses = [row["validation_loss"] for row in checkpoint["history"]]
    epochs_since_best = len(losses) - 1 - int(np.argmin(losses))
    if len(losses) >= config.training.epochs or epochs_since_best >= config.training.patience:
        return True
    if keys := ", ".join(filter(changed, WARNED_KEYS)):
        warnings.warn(f"the run goes on after epoch {len(losses)} with a new {keys}", stacklevel=3)
    return False
