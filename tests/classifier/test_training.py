"""`torchfof train` and `torchfof evaluate`, on tiny simulations."""

import csv
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn import metrics
from torchfof.training._config import load_config
from torchfof.training._crops import CoveringCrops
from torchfof.training._labels import read_labels

import torchfof
from torchfof import training
from torchfof._io.sample import SAMPLE

STORED = Path(__file__).parents[1] / "data"
TINY = [
    "data.train=[{simulate: {particles: 16, box_size: 12, seeds: [1, 2], steps: 6}}]",
    "data.validation=[{simulate: {particles: 16, box_size: 12, seeds: [3], steps: 6}}]",
    *[
        "data.crop=12",
        "training.crops_per_epoch=40",
        "training.epochs=4",
        "training.accelerator=cpu",
    ],
]
COMMAND = [sys.executable, "-m", "torchfof", "train", "quick", *TINY]


def log_of(folder):
    with (folder / "log.csv").open() as file:
        return [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    training.train("quick", [*TINY, f"output={folder}"])
    return folder


def test_a_run_learns_and_its_weights_hold_the_threshold(finished):
    log = log_of(finished)
    assert [row["epoch"] for row in log] == [1, 2, 3, 4]
    assert log[-1]["validation_loss"] < 0.8 * log[0]["validation_loss"]
    assert {"best.ckpt", "last.ckpt", "curves.png", "config.yaml"} < {
        p.name for p in finished.iterdir()
    }
    classifier = torchfof.load_classifier(finished / "weights.safetensors")
    assert classifier.info["spacing"] == [0.75, 0.75]
    noise = torch.randn(16, 16, 16, generator=torch.Generator().manual_seed(3))
    snapshot = torchfof.simulate(noise, 12, steps=6, mesh_factor=3)
    f1 = metrics.f1_score(
        torchfof.find_halos_so(snapshot).labels >= 0, classifier.predict(snapshot) > 0.5
    )
    assert f1 == pytest.approx(classifier.info["f1"], abs=0.01)
    assert f1 > 0.8


def test_validation_counts_each_site_once(finished):
    crops = CoveringCrops(
        sorted((finished / "data").iterdir()),
        load_config(finished / "config.yaml", ["data.crop=10"]),
    )
    assert sum(crop[3].sum() for crop in (crops[k] for k in range(len(crops)))) == 3 * 16**3


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(finished, tmp_path):
    with subprocess.Popen([*COMMAND, "output=run"], cwd=tmp_path, stdout=subprocess.DEVNULL) as run:
        while run.poll() is None and not (tmp_path / "run/last.ckpt").exists():
            time.sleep(0.01)
        run.kill()
    assert len(log_of(tmp_path / "run")) < 4
    training.train("quick", [*TINY, f"output={tmp_path / 'run'}"])
    losses = (
        [row["validation_loss"] for row in log_of(folder)]
        for folder in (tmp_path / "run", finished)
    )
    np.testing.assert_allclose(*losses, rtol=1e-3)


@pytest.mark.slow
def test_two_processes_train_as_one_with_twice_the_batch(finished, tmp_path):
    two = ["training.devices=2", "training.batch_size=2", "output=run"]
    subprocess.run(
        [*COMMAND, *two], cwd=tmp_path, check=True, timeout=240, stdout=subprocess.DEVNULL
    )
    losses = (
        [row["validation_loss"] for row in log_of(folder)]
        for folder in (tmp_path / "run", finished)
    )
    np.testing.assert_allclose(*losses, rtol=1e-2)


def test_mixed_precision_and_early_stopping(finished, tmp_path):
    shutil.copytree(finished / "data", tmp_path / "data")
    still = ["training.learning_rate=1e-30", "training.patience=1", "training.crops_per_epoch=4"]
    training.train("quick", [*TINY, *still, "training.precision=bf16-mixed", f"output={tmp_path}"])
    assert len(log_of(tmp_path)) == 2


def test_a_folder_holds_one_run(finished):
    with pytest.warns(UserWarning, match="is complete"):
        training.train("quick", [*TINY, f"output={finished}"])
    with pytest.raises(ValueError, match="another `model`"):
        training.train("quick", [*TINY, f"output={finished}", "model.width=4"])


def test_a_run_of_format_1_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "run_v1", tmp_path / "run")
    before = sorted((folder / "data").iterdir())
    training.train(folder / "config.yaml", [f"output={folder}", "training.epochs=2"])
    assert log_of(folder)[0] == log_of(STORED / "run_v1")[0]
    assert (len(log_of(folder)), sorted((folder / "data").iterdir())) == (2, before)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("training.epoch=3", r"unknown key training\.epoch; did you mean epochs"),
        ("model.widht=3", r"unknown key model\.widht; did you mean width"),
        ("training.epochs=0", r"training\.epochs: .*greater than 0"),
        ("model.inputs=[density]", "among displacement"),
        ("data.crop=15", "multiple of 2"),
        ("seed={a: 1, a: 2}", "given twice"),
        ("epochs", "KEY=VALUE"),
    ],
)
def test_mistakes_in_a_config_are_named(override, message):
    with pytest.raises(ValueError, match=message):
        load_config("quick", [override])


def test_labels_from_rockstars_own_files(reference):
    folder, snapshot = reference("gadget4/small"), torchfof.sample_snapshot()
    ours, theirs = (
        read_labels(snapshot, folder / name, "m200b") for name in ("rockstar", "labels_001.hdf5")
    )
    assert metrics.f1_score(theirs.member, ours.member) > 0.985
    assert ours.is_host.sum() == pytest.approx(theirs.is_host.sum(), abs=2)
    assert np.median(np.sort(ours.mass)[-50:] / np.sort(theirs.mass)[-50:]) == pytest.approx(
        1, abs=0.01
    )


def test_evaluation(tmp_path):
    results = training.evaluate(SAMPLE, "m200b", tmp_path, labels="so")
    assert json.loads((tmp_path / "metrics.json").read_text()) == results
    assert (tmp_path / "report.pdf").read_bytes().count(b"/Type /Page ") == 8
    snapshot, scores = torchfof.sample_snapshot(), results["all"]
    assert scores["so"]["particles"]["f1"] == scores["so"]["hosts"]["purity"] == 1
    truth, score = (
        torchfof.find_halos_so(snapshot).labels >= 0,
        torchfof.load_classifier().predict(snapshot),
    )
    expected = {
        "f1": metrics.f1_score(truth, score > 0.5),
        "mcc": metrics.matthews_corrcoef(truth, score > 0.5),
        "specificity": metrics.recall_score(~truth, score <= 0.5),
        "auc": metrics.roc_auc_score(truth, score),
    }
    assert {name: scores["cnn"]["particles"][name] for name in expected} == pytest.approx(expected)
    assert scores["fof"]["particles"]["f1"] < scores["cnn"]["particles"]["f1"]
    assert 0.85 < scores["cnn"]["hosts"]["completeness"] <= 1
