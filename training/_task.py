"""The loss, optimizer and data loaders, as Lightning wants them."""

import math
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader

from torchfof._classifier.channels import Channels
from torchfof._classifier.field_network import FieldNetwork
from torchfof._classifier.network import Network
from torchfof._ops.ragged import gather

from ._config import Config
from ._crops import CoveringCrops, Crop, EpochSampler, RandomCrops
from ._field_loss import host_loss

# The logits at which validation counts its outcomes, to find the best threshold.
THRESHOLDS = torch.linspace(-3, 3, 121)
WARMUP = 0.03  # the fraction of a cosine schedule's steps in which the learning rate rises


class Task(lightning.LightningModule):
    """Trains a network by binary cross-entropy and any loss of hosts, and finds its best threshold.

    Attributes:
        history: a row per epoch, with its losses, F1 and best threshold.
    """

    def __init__(
        self,
        network: Network | FieldNetwork,
        config: Config,
        train: list[Path],
        validation: list[Path],
    ) -> None:
        super().__init__()
        self.network, self.config, self.files = network, config, (train, validation)
        self.history: list[dict[str, float]] = []
        self.train_losses: list[Tensor] = []
        self.outcomes: list[Tensor] = []

    def train_dataloader(self) -> DataLoader[Crop]:
        crops = RandomCrops(self.files[0], self.config)
        sampler = EpochSampler(crops, self.trainer.world_size, self.global_rank, shuffle=False)
        size, workers = self.config.training.batch_size, self.config.data.workers
        return DataLoader(crops, size, sampler=sampler, num_workers=workers)

    def val_dataloader(self) -> DataLoader[Crop]:
        crops = CoveringCrops(self.files[1], self.config)
        # Lightning wants a batch on every process; a batch that only fills in has weight zero.
        indices = range(self.global_rank, len(crops), self.trainer.world_size)
        self.has_validation = len(indices) > 0
        return DataLoader(crops, sampler=indices or [0], num_workers=self.config.data.workers)

    def _predict(self, batch: Crop) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the logits and labels of the counted sites, and the sum of their losses."""
        channels = Channels.from_dense(batch.channels, batch.selected, self.config.model)
        outputs = self.network(channels).float()
        loss = outputs.new_zeros(())
        if isinstance(self.network, FieldNetwork):
            rows = (batch.counted & batch.selected).flatten().nonzero()[:, 0]
            found, wanted = (gather(part.flatten(0, -2), rows) for part in (outputs, batch.host))
            outputs, loss = outputs[..., 0], host_loss(found, wanted)
        logits = outputs.masked_select(batch.counted)
        labels = batch.member.masked_select(batch.counted).float()
        weight = self.config.training.host_weight
        entropy = binary_cross_entropy_with_logits(logits, labels, reduction="sum")
        return logits, labels, entropy + weight * loss

    def training_step(self, batch: Crop) -> Tensor:
        logits, _, loss = self._predict(batch)
        loss = loss / len(logits)
        if not loss.isfinite():
            raise ValueError("the loss is no longer finite; lower training.learning_rate")
        self.train_losses.append(loss.detach())
        return loss

    def validation_step(self, batch: Crop) -> None:
        logits, labels, loss = self._predict(batch)
        bins = 2 * torch.bucketize(logits, THRESHOLDS.to(logits)) + labels.long()
        counts = bins.bincount(minlength=2 * len(THRESHOLDS) + 2).double()
        self.outcomes.append(torch.cat([loss[None], counts]) * self.has_validation)

    def on_validation_epoch_end(self) -> None:
        total = self.trainer.strategy.reduce(torch.stack(self.outcomes).sum(0), reduce_op="sum")
        train_loss = self.trainer.strategy.reduce(torch.stack(self.train_losses).mean())
        self.outcomes, self.train_losses = [], []
        counts = total[1:].view(-1, 2)
        false_positives, true_positives = (counts.sum(0) - counts.cumsum(0))[:-1].T
        f1 = (
            2
            * true_positives
            / (true_positives + false_positives + counts[:, 1].sum()).clamp(min=1)
        )
        # Of equally good thresholds, the nearest to zero.
        best = int((f1.cpu() - 1e-9 * THRESHOLDS.abs()).argmax())
        scores = {"validation_loss": (total[0] / counts.sum()).item(), "f1": f1[best].item()}
        self.log_dict(scores, prog_bar=True, sync_dist=True)
        row = {"epoch": self.current_epoch + 1, "train_loss": train_loss.item(), **scores}
        self.history.append({**row, "threshold": THRESHOLDS[best].sigmoid().item()})

    def configure_optimizers(self) -> Any:
        settings = self.config.training
        optimizer = torch.optim.AdamW(
            self.parameters(), settings.learning_rate, weight_decay=0, foreach=True
        )
        total = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            if settings.schedule == "constant":
                return 1.0
            return min((step + 1) / (WARMUP * total), (1 + math.cos(math.pi * step / total)) / 2)

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def on_train_start(self) -> None:
        """Applies the config's optimizer settings over those restored from a checkpoint."""
        schedule: Any = self.lr_schedulers()
        schedule.base_lrs = [self.config.training.learning_rate]
        schedule.last_epoch = len(self.history) * int(self.trainer.num_training_batches)
        rate = schedule.base_lrs[0] * schedule.lr_lambdas[0](schedule.last_epoch)
        group = schedule.optimizer.param_groups[0]
        group.update(lr=rate, initial_lr=schedule.base_lrs[0])
        group.update(weight_decay=self.config.training.weight_decay)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(history=self.history, config=self.config.model_dump(mode="json"))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]
