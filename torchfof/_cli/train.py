"""`torchfof train`: trains a classifier from a configuration, or resumes its training."""

import importlib
import logging
import os
from argparse import Namespace


def run(options: Namespace) -> None:
    training = importlib.import_module("torchfof.training")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    weights = training.train(options.config, options.overrides)
    if os.environ.get("LOCAL_RANK", os.environ.get("SLURM_PROCID", "0")) == "0":
        print(f"The best weights are in {weights}; use them with `find --method cnn --weights`")
