"""`torchfof evaluate`: scores a classifier and the plain finders against labels."""

import importlib
from argparse import Namespace

from torchfof._cli.common import classifier_for, device_named, open_snapshot


def run(options: Namespace) -> None:
    training = importlib.import_module("torchfof.training")
    device = device_named(options.device)
    classifier = classifier_for(options.weights, options.definition)
    sources = [open_snapshot(path, options) for path in options.snapshots]
    twins = options.twin and [open_snapshot(path, options) for path in options.twin]
    results = training._evaluation.evaluate_files(
        sources, classifier, options.output, options.labels, device, twins
    )
    print(f"{'':8} {'F1':>8} {'purity':>8} {'completeness':>13}")
    for method, scores in results["all"].items():
        f1, hosts = scores["catalog_f1"], scores["hosts"]
        row = (
            f"{x:.4f}" if x is not None else "none"
            for x in (f1, hosts["purity"], hosts["completeness"])
        )
        print("{:8} {:>8} {:>8} {:>13}".format(method, *row))
    if (field := results.get("field")) is not None:
        for size, expected, true in zip(
            field["from_members"], field["expected_hosts"], field["true_hosts"], strict=True
        ):
            print(f"From {size} members, the halo field has {expected:.1f} hosts, of {true}")
    print(f"Wrote metrics.json and report.pdf to {options.output}")
