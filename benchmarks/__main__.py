"""Runs benchmarks on one thread, unless a row says otherwise, and prints Markdown tables."""

import argparse
import os
from pathlib import Path

# As the `torchfof` command does, and before PyTorch is loaded.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")

import torch

import torchfof
from benchmarks import (
    bound,
    cuda_counts,
    cuda_resources,
    field,
    from_jax,
    gradients,
    headline,
    methods,
    properties,
    ranks,
    scale,
    simulator,
    soft,
    subhalos,
    sweep,
    tracks,
    trees,
)
from benchmarks.peers import PEERS

SUITES = {
    "headline": headline.run,
    "sweep": sweep.run,
    "sweep-large": sweep.run_large,
    "methods": methods.run,
    "overhead": methods.run_overhead,
    "gradients": gradients.run,
    "simulator": simulator.run,
    "jax": from_jax.run,
    "properties": properties.run,
    "soft": soft.run,
    "soft-cost": soft.run_cost,
    "field": field.run,
    "field-cost": field.run_cost,
    "bound": bound.run_accuracy,
    "bound-speed": bound.run_speed,
    "trees": trees.run,
    "tracks": tracks.run,
    "tracks-speed": tracks.run_speed,
    "ranks": ranks.run,
    "rank-memory": scale.run_rank_memory,
    "scale": scale.run,
    "cnn-scale": scale.run_classifier,
    "bound-disk": scale.run_bound_from_disk,
    "subhalos": subhalos.run,
    "huge": scale.run_huge,
    "cuda": cuda_counts.run,
    "ptxas": cuda_resources.run,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "suites",
        nargs="*",
        default=["headline", "sweep"],
        help=f"of {', '.join(SUITES)}; by default the first two",
    )
    add("--data", type=Path, help="the GADGET-4 reference runs; by default, boxes are simulated")
    add("--device", type=torch.device, default="cpu")
    add("--peers", nargs="*", choices=list(PEERS), default=list(PEERS), help="for the headline")
    add("--turns", type=int, default=2, help="of hfof on each input (%(default)s)")
    add("--plot", type=Path, default=Path("benchmark.png"), help="of the sweep (%(default)s)")
    add("--quick", action="store_true", help="small inputs, to see that it runs")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}; choose among {', '.join(SUITES)}")
    if options.turns < 1:
        parser.error("--turns must be 1 or more")
    torch.set_num_threads(1)
    print(f"{torchfof.build_info()}, torch {torch.__version__}, on {options.device}")
    for suite in options.suites:
        SUITES[suite](options)


if __name__ == "__main__":
    main()
