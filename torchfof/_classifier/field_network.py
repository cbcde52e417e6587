"""The network for continuous inputs. It says whether each particle has a host, and describes it."""

import math

import torch
from torch import Tensor, nn

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.channels import Channels
from torchfof._classifier.network import patch_indices, pooled
from torchfof._classifier.vnet import VNet
from torchfof._data.mass_basis import KNOT_COUNT
from torchfof._ops.ragged import gather

# The last axis of the output: the logit of membership, the logits of `mass_basis`'s mixture, and
# the host's position and velocity less the particle's, in the units of `Candidates`.
OUTPUT_SIZES = [1, KNOT_COUNT, 3, 3]
# The odds of membership of a particle that the density cut removes.
PRUNED_ODDS = 1e-8
# Larger logits are clamped, so that the odds over `PRUNED_ODDS` stay finite in float32.
MAX_LOGIT = 40
# The channels that each candidate gives to the V-Net.
EMBEDDING = 8
# The per-particle layers take this many particles at once: few enough for a CPU's cache, and
# enough to fill a GPU.
CPU_CHUNK, GPU_CHUNK = 8192, 2**20


class FieldNetwork(nn.Module):
    """From a batch of channels to [B, X, Y, Z, sum(OUTPUT_SIZES)], smoothly.

    A candidate's gate scales all that it gives to the V-Net and all that it gets back, so nothing
    jumps when it passes the density cut.

    Attributes:
        mean, scale: standardize each scalar channel.
        stride, reach, cost_per_site: as for `Network`.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture, hidden = architecture, architecture.hidden
        scalars = len(architecture.scalar_detail_names)
        self.vector_counts = [len(architecture.offset_names), len(architecture.flow_names)]
        self.gate_index = architecture.detail_names.index("gate")
        self.register_buffer("mean", torch.zeros(scalars))
        self.register_buffer("scale", torch.ones(scalars))
        self.first, self.second = nn.Linear(scalars, hidden), nn.Linear(hidden, hidden)
        self.embed = nn.Linear(hidden, EMBEDDING)
        self.vnet = VNet(EMBEDDING, architecture)
        self.from_own = nn.Linear(hidden, hidden)
        self.from_context = nn.Linear(architecture.width, hidden, bias=False)
        self.membership = nn.Linear(hidden, 1)
        self.host_hidden = nn.Linear(hidden, hidden)
        self.host = nn.Linear(hidden, KNOT_COUNT + sum(self.vector_counts))
        patch = 2 if architecture.pruned else 1
        self.cost_per_site = architecture.width / patch + sum(OUTPUT_SIZES) / 4
        self.stride, self.reach = patch * self.vnet.stride, patch * (self.vnet.reach + 1) - 1

    def _encode(self, details: Tensor) -> Tensor:
        """Each candidate's own features. The first layer absorbs the standardization."""
        weight = self.first.weight / self.scale
        bias = self.first.bias - weight @ self.mean
        hidden = nn.functional.silu(
            nn.functional.linear(details[:, : len(self.mean)], weight, bias)
        )
        return nn.functional.silu(self.second(hidden))

    def _context(self, embedded: Tensor, selected: Tensor, lattice: torch.Size) -> Tensor:
        """Runs the V-Net, and returns its channels at the selected sites."""
        sites = embedded.new_zeros(lattice.numel(), EMBEDDING).index_copy(0, selected, embedded)
        if self.architecture.pruned:
            sites = pooled(sites, lattice) / 4  # scales down a sum over up to 8 candidates
            selected = gather(patch_indices(lattice, selected.device), selected)
            lattice = torch.Size([lattice[0], *(side // 2 for side in lattice[1:])])
        context = self.vnet(sites.view(*lattice, EMBEDDING).movedim(-1, 1))
        return gather(context.movedim(1, -1).flatten(0, -2), selected)

    def _outputs(self, details: Tensor, own: Tensor, context: Tensor, with_host: bool) -> Tensor:
        """The outputs of some candidates, minus the constant outputs of a pruned particle."""
        gate = details[:, self.gate_index, None]
        mixed = nn.functional.silu(self.from_own(own) + self.from_context(context))
        odds = self.membership(mixed).to(gate.dtype).clamp(max=MAX_LOGIT).exp()
        # With ln(PRUNED_ODDS), which `forward` adds, this is ln(PRUNED_ODDS + gate * odds).
        logit: Tensor = (gate * odds / PRUNED_ODDS).log1p()
        if not with_host:
            return logit
        host = gate * self.host(nn.functional.silu(self.host_hidden(mixed)) + mixed)
        mass_logits, *coefficients = host.split([KNOT_COUNT, *self.vector_counts], 1)
        # Linear combinations of the input vectors rotate with them, as a host's offset must.
        vectors = details[:, len(self.mean) :].unflatten(1, (-1, 3)).split(self.vector_counts, 1)
        sums = ((c[:, :, None] * v).sum(1) for c, v in zip(coefficients, vectors, strict=True))
        return torch.cat([logit, mass_logits, *sums], 1)

    def forward(self, channels: Channels, with_host: bool = True) -> Tensor:
        """Without `with_host`, the last axis holds the logit of membership alone."""
        lattice, index = channels.detail_index.shape, channels.detail_index.flatten()
        selected = (index >= 0).nonzero()[:, 0]
        chunk = CPU_CHUNK if index.device.type == "cpu" else GPU_CHUNK
        details = [gather(channels.details, rows) for rows in gather(index, selected).split(chunk)]
        own = [self._encode(part) for part in details]
        embedded = [
            part[:, self.gate_index, None] * self.embed(features)
            for part, features in zip(details, own, strict=True)
        ]
        context = self._context(torch.cat(embedded), selected, lattice).split(chunk)
        changes = torch.cat(
            [self._outputs(*part, with_host) for part in zip(details, own, context, strict=True)]
        )
        if_pruned = changes.new_tensor([math.log(PRUNED_ODDS)] + [0] * (changes.shape[1] - 1))
        outputs = if_pruned.expand(len(index), -1).index_add(0, selected, changes)
        return outputs.view(*lattice, -1)
