"""Runs benchmarks on one thread, unless a row says otherwise, and prints Markdown tables."""

import argparse
import importlib
from pathlib import Path

import torch

import torchfof

SUITES = ["headline"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", default=["headline"], help=", ".join(SUITES))
    parser.add_argument("--data", type=Path, help="the folder of the GADGET-4 reference runs")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--quick", action="store_true", help="small inputs, to see that it runs")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}; choose among {', '.join(SUITES)}")
    torch.set_num_threads(1)
    print(f"{torchfof.build_info()}, torch {torch.__version__}, on {options.device}")
    for suite in options.suites:
        importlib.import_module(f"benchmarks.{suite}").run(options)


if __name__ == "__main__":
    main()
