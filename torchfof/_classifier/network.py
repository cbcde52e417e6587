"""The V-Net, with the scaling before it and the layers that see one particle at a time."""

import torch
from torch import Tensor, nn

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.channels import Channels
from torchfof._classifier.vnet import VNet
from torchfof._ops.lists import pick

EMBEDDING = 9
"""Channels through which a particle's surroundings enter the V-Net."""


def _per_channel(rows: Tensor, shift: Tensor, gain: Tensor) -> Tensor:
    """rows * gain + shift, as a matrix product: broadcasting along short rows is far slower."""
    with torch.autocast(rows.device.type, enabled=False):
        return torch.addmm(shift, rows, gain.diag())


class Network(nn.Module):
    """From a batch of channels to logits [B, X, Y, Z].

    Attributes:
        mean, scale: of each site channel, and then of each detail channel.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = shape = architecture
        sites, details, hidden = shape.site_channels, shape.detail_channels, shape.hidden
        self.register_buffer("mean", torch.zeros(sites + details))
        self.register_buffer("scale", torch.ones(sites + details))
        inputs = sites + (EMBEDDING if details else 0)
        self.vnet = VNet(inputs, shape)
        self.output = nn.Linear(shape.width, 1)
        if details:
            self.describe = nn.Sequential(
                nn.Linear(details, hidden), nn.ReLU(True), nn.Linear(hidden, hidden), nn.ReLU(True)
            )
            self.embed = nn.Linear(hidden, EMBEDDING)
            self.from_own = nn.Linear(hidden, hidden)
            self.from_context = nn.Linear(shape.width, hidden, bias=False)
            self.refine = nn.Linear(hidden, 1)

    def _context(self, sites: Tensor, lattice: torch.Size) -> Tensor:
        volume = sites.view(*lattice, -1).movedim(-1, 1)
        context: Tensor = self.vnet(volume).movedim(1, -1).flatten(0, -2)
        return context

    def forward(self, channels: Channels) -> Tensor:
        lattice, split = channels.slots.shape, self.architecture.site_channels
        shift, gain = -self.mean / self.scale, 1 / self.scale
        sites = channels.sites.flatten(0, -2)
        sites = _per_channel(sites, shift[:split], gain[:split])
        if not self.architecture.detail_channels:
            logits: Tensor = self.output(self._context(sites, lattice))
            return logits.view(lattice)
        slots = channels.slots.flatten()
        places = (slots >= 0).nonzero()[:, 0]
        details = pick(channels.details, pick(slots, places))
        own = self.describe(_per_channel(details, shift[split:], gain[split:]))
        rest = sites.new_zeros(len(sites), EMBEDDING)
        rest.index_copy_(0, places, self.embed(own).to(rest.dtype))
        context = self._context(torch.cat([sites, rest], 1), lattice)
        mixed = self.from_own(own).add_(self.from_context(pick(context, places)))
        logits = self.output(context)[:, 0].index_add(0, places, self.refine(mixed.relu_())[:, 0])
        return logits.view(lattice)
