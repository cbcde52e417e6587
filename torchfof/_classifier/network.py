"""The V-Net, with the scaling before it and the layers that see one particle at a time."""

import torch
from torch import Tensor, nn

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.channels import Channels
from torchfof._classifier.vnet import VNet
from torchfof._ops.ragged import gather


def _per_channel(rows: Tensor, shift: Tensor, gain: Tensor) -> Tensor:
    """rows * gain + shift, as a matrix product: broadcasting along short rows is far slower."""
    with torch.autocast(rows.device.type, enabled=False):
        return torch.addmm(shift, rows, gain.diag())


def patch_indices(lattice: torch.Size, device: torch.device) -> Tensor:
    """[B X Y Z], the index of the patch of 2^3 sites that each site lies in."""
    batch, x, y, z = lattice
    numbers = torch.arange(lattice.numel() // 8, dtype=torch.int32, device=device)
    return (
        numbers.view(-1, 1, y // 2, 1, z // 2, 1).expand(batch * x // 2, 2, -1, 2, -1, 2).flatten()
    )


def pooled(sites: Tensor, lattice: torch.Size) -> Tensor:
    """Sums the channels, [B X Y Z, C], over each patch of 2^3 sites."""
    for run in (lattice[2] * lattice[3], lattice[3], 1):
        first, second = sites.view(-1, 2, run * sites.shape[1]).unbind(1)
        sites = (first + second).view(-1, sites.shape[1])
    return sites


class Network(nn.Module):
    """From a batch of channels to logits [B, X, Y, Z].

    Attributes:
        mean, scale: of each site channel, and then of each detail channel.
        stride, reach: as the V-Net's, in sites.
        cost_per_site: the V-Net's memory for one site, in channels at full resolution.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = shape = architecture
        sites, details, hidden = len(shape.site_names), len(shape.detail_names), shape.hidden
        self.register_buffer("mean", torch.zeros(sites + details))
        self.register_buffer("scale", torch.ones(sites + details))
        # The channels through which details enter the V-Net, which runs fastest on 4 or 16 in all.
        embedding = 3 if shape.pruned else min(entry.max_embedding for entry in shape.entries)
        self.vnet = VNet(sites + (embedding if details else 0), shape)
        self.output = nn.Linear(sites if shape.pruned else shape.width, 1)
        if shape.pruned:  # Start out trusting the selection, which takes a thousand steps to learn.
            (name,) = max(shape.entries, key=lambda entry: entry.selection_priority).scalars
            nn.init.constant_(self.output.weight[:, shape.site_names.index(name)], 5)
        patch = 2 if shape.pruned else 1
        self.cost_per_site = shape.width / patch
        self.stride, self.reach = patch * self.vnet.stride, patch * (self.vnet.reach + 1) - 1
        if details:
            self.describe = nn.Sequential(
                nn.Linear(details, hidden), nn.ReLU(True), nn.Linear(hidden, hidden), nn.ReLU(True)
            )
            self.embed = nn.Linear(hidden, embedding)
            self.from_own = nn.Linear(hidden, hidden)
            self.from_context = nn.Linear(shape.width, hidden, bias=False)
            self.refine = nn.Linear(hidden, 1)

    def _context(self, sites: Tensor, lattice: torch.Size) -> Tensor:
        volume = sites.view(*lattice, -1).movedim(-1, 1)
        context: Tensor = self.vnet(volume).movedim(1, -1).flatten(0, -2)
        return context

    def forward(self, channels: Channels) -> Tensor:
        lattice, split = channels.detail_index.shape, channels.sites.shape[-1]
        shift, gain = -self.mean / self.scale, 1 / self.scale
        sites = channels.sites.flatten(0, -2)
        sites = _per_channel(sites, shift[:split], gain[:split])
        if not self.architecture.detail_names:
            logits: Tensor = self.output(self._context(sites, lattice))
            return logits.view(lattice)
        index = channels.detail_index.flatten()
        selected = (index >= 0).nonzero()[:, 0]
        details = gather(channels.details, gather(index, selected))
        features = self.describe(_per_channel(details, shift[split:], gain[split:]))
        embedded = sites.new_zeros(len(sites), self.embed.out_features)
        embedded.index_copy_(0, selected, self.embed(features).to(embedded.dtype))
        if self.architecture.pruned:
            halved = torch.Size([lattice[0], *(side // 2 for side in lattice[1:])])
            patches = torch.cat([pooled(part, lattice) for part in (sites, embedded)], 1)
            context = self._context(patches / 4, halved)
            base, voxels = (
                self.output(sites),
                gather(patch_indices(lattice, selected.device), selected),
            )
        else:
            context = self._context(torch.cat([sites, embedded], 1), lattice)
            base, voxels = self.output(context), selected
        mixed = self.from_own(features).add_(self.from_context(gather(context, voxels)))
        correction = self.refine(mixed.relu_())[:, 0]
        return torch.index_add(base[:, 0], 0, selected, correction).view(lattice)
