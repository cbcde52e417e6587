"""Tunes a classifier on a loss of the mass function, through `sample_halos` into its weights."""

import argparse
from pathlib import Path

import h5py
import torch
from common import panels, print_table
from torch import Tensor
from tqdm import trange

import torchfof

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--data", type=Path, help="the reference runs; by default the sample both trains and validates"
)
parser.add_argument("--quick", action="store_true", help="a tiny run, to see that it works")
parser.add_argument("-o", "--output", type=Path, default=Path("end_to_end.png"))
options = parser.parse_args()
torch.manual_seed(0)
EDGES = torch.tensor([24.5, 34.5, 49.5, 99.5, 299.5, 1e6])
Box = tuple[torchfof.Snapshot, Tensor]


def counts_of(sizes: Tensor) -> Tensor:
    return sizes.float().histogram(EDGES).hist


def boxes(split: str) -> list[Box]:
    """Each with the number of hosts in each bin of members."""
    if not options.data:
        snapshot = torchfof.sample_snapshot()
        return [(snapshot, counts_of(torchfof.find_halos_so(snapshot).size))]
    found = []
    for path in sorted(options.data.glob(f"{split}/*/snapshot_001.hdf5")):
        with h5py.File(path.with_name("labels_001.hdf5")) as file:
            sizes = torch.tensor(file["m200b/members"][()][file["m200b/is_host"][()].astype(bool)])
        found.append((torchfof.read_snapshot(path), counts_of(sizes)))
    return found


def loss_of(box: Box, samples: int) -> Tensor:
    """Chi-squared of the expected counts, per bin."""
    snapshot, target = box
    assert snapshot.spacing is not None
    logits = classifier.logits(snapshot)
    catalog = torchfof.sample_halos(
        snapshot.positions,
        0.17 * snapshot.spacing,
        box_size=snapshot.box_size,
        alpha=20.0,
        samples=samples,
        keep_logits=logits,
        mask=logits > -9,
        min_members=25,
    )
    counts = torchfof.mass_function(catalog, EDGES, softness=0).count
    return ((counts - target).square() / (target + 1)).mean()


@torch.no_grad()
def validate() -> float:
    return sum(loss_of(box, 4 * samples).item() for box in validation) / len(validation)


train, validation = boxes("train"), boxes("validation")
classifier = torchfof.load_classifier("m200b")
optimizer = torch.optim.Adam(classifier.parameters(), 2e-4)
steps, every, samples = (1, 1, 1) if options.quick else (60, 10, 8)
history = {0: validate()}
for step in trange(1, steps + 1):
    optimizer.zero_grad()
    loss_of(train[step * 7 % len(train)], samples).backward()
    optimizer.step()
    if step % every == 0:
        history[step] = validate()

print_table(["Steps", *map(str, history)], [["Validation loss", *history.values()]])
figure, (axes,) = panels(1, 4.5)
axes.plot(list(history), list(history.values()), "o-")
axes.set(xlabel="step", ylabel="loss on the validation boxes")
figure.savefig(options.output)
