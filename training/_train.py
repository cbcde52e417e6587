"""A training run, from its config to its folder of results."""

import copy
import csv
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
import yaml
from lightning.pytorch.callbacks import EarlyStopping, TQDMProgressBar

from torchfof._classifier.classifier import Classifier, load_classifier, network_for
from torchfof._classifier.field import halo_field
from torchfof._classifier.field_network import FieldNetwork
from torchfof._classifier.network import Network
from torchfof._classifier.validity import EXTENSIONS, runs_in
from torchfof._io.atomic import PathLike, atomic_path
from torchfof._pictures import new_figure, save_figure

from ._checkpoints import SafeCheckpoints
from ._cluster import cluster_plugins
from ._config import Config, load_config
from ._field_scores import compare_field, fit_self_pairs
from ._resuming import checkpoint_in, is_finished
from ._task import Task
from ._training_set import fof_score, header_of, prepare, validation_boxes

MIN_SCALE = 0.1
EPOCH_LINE = (
    "Epoch {epoch}: loss {train_loss:.4g}, validation loss {validation_loss:.4g}, F1 {f1:.4f}"
)


def _initial_network(config: Config, headers: list[dict[str, Any]]) -> Network | FieldNetwork:
    if config.start_from is not None:
        network = load_classifier(config.start_from).network
        if network.architecture != config.model:
            raise ValueError(f"start_from needs `model` to be its own: {network.architecture}")
        return network.train()
    network = network_for(config.model)
    counts, sums, squares = (
        np.sum([np.atleast_1d(header[name]) for header in headers], 0)
        for name in ("Counts", "Sums", "Squares")
    )
    mean, square = sums / counts.clip(1), squares / counts.clip(1)
    # The axes of a vector share one scale and no offset, or the symmetries would not hold.
    for first in range(0, 3 * len(config.model.vectors), 3):
        mean[first : first + 3], square[first : first + 3] = 0, square[first : first + 3].mean()
    scale = torch.tensor(square - mean**2).clamp(min=1e-12).sqrt()
    if config.model.is_continuous:  # a channel such as the time may not vary in a training set
        scale = scale.clamp(min=MIN_SCALE)
    network.mean.copy_(torch.tensor(mean)[: len(network.mean)])
    network.scale.copy_(scale[: len(network.mean)])
    return network


def _write_log(history: list[dict[str, float]], folder: Path) -> None:
    with atomic_path(folder / "log.csv") as temporary, temporary.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(history[0]))
        writer.writeheader()
        writer.writerows(history)


def _curves(history: list[dict[str, float]], fof_f1: float | None) -> Any:
    figure = new_figure(9, 3.6)
    loss, score = figure.subplots(1, 2)
    columns = {name: [row[name] for row in history] for name in history[0]}
    loss.plot("epoch", "train_loss", ".-", data=columns, label="training")
    loss.plot("epoch", "validation_loss", ".-", data=columns, label="validation")
    loss.set(ylabel="loss", yscale="log")
    score.plot("epoch", "f1", "C1.-", data=columns, label=f"network, best {max(columns['f1']):.3f}")
    if fof_f1 is not None:
        score.axhline(fof_f1, color="gray", linestyle="--", label=f"FoF (b = 0.2), {fof_f1:.3f}")
    score.set(ylabel="F1 in the validation boxes")
    for axes in (loss, score):
        axes.set(xlabel="epoch")
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.legend()
    return figure


class _ResultWriter(lightning.Callback):
    """Writes the best weights, the log, and last the checkpoint, after each epoch."""

    def __init__(self, folder: Path, info: dict[str, Any], fof_f1: float | None) -> None:
        self.folder, self.info, self.fof_f1 = folder, info, fof_f1

    def on_train_epoch_end(self, trainer: lightning.Trainer, task: Any) -> None:
        latest = task.history[-1]
        if latest is min(task.history, key=lambda row: row["validation_loss"]):
            trainer.save_checkpoint(self.folder / "best.ckpt")
            if trainer.is_global_zero:
                network = copy.deepcopy(task.network)
                # The best threshold moves to 0.5, except in a field, whose sums it would bias.
                if isinstance(network, Network):
                    threshold = latest["threshold"]
                    network.output.bias.data -= math.log(threshold / (1 - threshold))
                classifier = Classifier(network, task.config.definition, self.info | latest)
                classifier.save(self.folder / "weights.safetensors")
        if trainer.is_global_zero:
            _write_log(task.history, self.folder)
            save_figure(_curves(task.history, self.fof_f1), self.folder / "curves.png")
            if trainer.progress_bar_callback is None:
                print(EPOCH_LINE.format(**latest), flush=True)
        trainer.save_checkpoint(self.folder / "last.ckpt")


class _Stopping(EarlyStopping):  # Checkpoints store its state under this class name.
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restores the state, but keeps the config's patience."""
        super().load_state_dict(state_dict | {"patience": self.patience})


def _fit_shot_noise(weights: Path, config: Config) -> None:
    """Adds to the weights what `HaloField.shot_noise` needs, from the validation boxes."""
    classifier = load_classifier(weights)
    with torch.no_grad():
        comparisons = [
            compare_field(halo_field(snapshot, classifier), labels)
            for snapshot, labels in validation_boxes(config)
        ]
    del classifier.info["name"]  # which is a path
    if (self_pairs := fit_self_pairs(comparisons)) is not None:
        classifier.info["self_pairs"] = self_pairs
        classifier.save(weights)


def train(config: PathLike, overrides: Sequence[str] = ()) -> Path:
    """Trains a classifier, or resumes the run in the config's `output`. Returns the weights' path.

    Args:
        config: a YAML file, or the name of a shipped one: quick, vnet-m200b, pm-m200b, m200b,
            mvir or paper.
        overrides: such as "training.epochs=5".

    Raises:
        ValueError: the config has a mistake, or `output` holds a run of another kind.
        FileNotFoundError: a snapshot, its twin or its labels are missing.
    """
    settings = load_config(config, overrides)
    folder, plan = Path(settings.output).expanduser(), settings.training
    weights, checkpoint = folder / "weights.safetensors", checkpoint_in(folder)
    if checkpoint is not None and is_finished(settings, checkpoint):
        warnings.warn(
            f"the run in {folder} is complete; set output=FOLDER for a new one", stacklevel=2
        )
        return weights
    cluster = cluster_plugins(plan)
    if plan.accelerator == "cuda" and torch.cuda.device_count() < plan.devices:
        raise ValueError(
            f"PyTorch sees {torch.cuda.device_count()} GPUs; set training.accelerator=cpu"
        )
    files = prepare(settings)
    headers = [header_of(path) for path in files[0]]
    info: dict[str, Any] = {"config": settings.model_dump(mode="json")}
    with atomic_path(folder / "config.yaml") as temporary:
        temporary.write_text(yaml.safe_dump(info["config"], sort_keys=False))
    info["config"]["data"]["root"] = info["config"]["output"] = "."  # weights travel; paths do not
    info["halos"] = info["config"]["halos"]
    recorded = all("Run" in header for header in headers)
    info["runs"] = sorted({h["Run"] for h in headers} if recorded else set(runs_in(info["config"])))
    for name in ("spacing", "scale_factor", "omega_matter", "sigma8"):
        if values := [header[name] for header in headers if name in header]:
            info[name] = min(values), max(values)
    for name, default in EXTENSIONS.items():
        values = [header.get(name, default) for header in headers]
        info[name] = min(values), max(values)

    torch.manual_seed(settings.seed)
    task = Task(_initial_network(settings, headers), settings, *files)
    stopping = _Stopping("validation_loss", patience=plan.patience)
    # Lightning's bars move the cursor, so a log gets a line for each epoch instead.
    bars = [TQDMProgressBar()] if sys.stdout.isatty() else []
    automatic = "cuda" if torch.cuda.is_available() else "cpu"
    trainer = lightning.Trainer(
        accelerator=automatic if plan.accelerator == "auto" else plan.accelerator,
        devices=plan.devices,
        num_nodes=plan.nodes,
        strategy="ddp" if plan.devices * plan.nodes > 1 else "auto",
        precision=plan.precision,
        max_epochs=plan.epochs,
        callbacks=[*bars, stopping, _ResultWriter(folder, info, fof_score(files[1]))],
        enable_progress_bar=bool(bars),
        plugins=[SafeCheckpoints(), *cluster],
        # Under SLURM, Lightning would resume from any hpc_ckpt_N.ckpt in this folder.
        default_root_dir=folder / "data",
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        num_sanity_val_steps=0,
    )
    if trainer.is_global_zero:
        print(f"Training {sum(p.numel() for p in task.parameters()):,} parameters in {folder}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(many workers|LeafSpec).*")
        trainer.fit(task, ckpt_path=checkpoint)
    if settings.model.is_continuous and trainer.is_global_zero:
        _fit_shot_noise(weights, settings)
    return weights
