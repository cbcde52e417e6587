"""`torchfof train` and `torchfof evaluate`, on tiny simulations."""

import csv
import dataclasses
import json
import shutil
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn import metrics
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torchfof.training._checkpoints import SafeCheckpoints
from torchfof.training._config import load_config
from torchfof.training._crops import CoveringCrops
from torchfof.training._labels import read_labels
from torchfof.training._train import _curves
from torchfof.training._training_set import fof_score, prepare

import torchfof
from torchfof import training
from torchfof._io.catalogs.rockstar_binary import MAGIC, read_rockstar
from torchfof._io.snapshots.sample import SAMPLE

STORED = Path(__file__).parents[1] / "data"
TINY = [
    "data.train=[{simulate: {particles: 16, box_size: 12, seeds: [1, 2], steps: 6}}]",
    "data.validation=[{simulate: {particles: 16, box_size: 12, seeds: [3], steps: 6}}]",
    *["data.crop=12", "training.crops_per_epoch=40", "training.epochs=4"],
]
COMMAND = [sys.executable, "-m", "torchfof", "train", "quick"]


@pytest.fixture(scope="module")
def tiny(device):
    return [*TINY, f"training.accelerator={device.type}"]


def log_of(folder):
    with (folder / "log.csv").open() as file:
        return [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]


@pytest.fixture(scope="module")
def finished(tmp_path_factory, tiny):
    folder = tmp_path_factory.mktemp("run")
    training.train("quick", [*tiny, f"output={folder}"])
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


def test_the_curves_show_the_score_of_fof(finished, tiny):
    noise = torch.randn(16, 16, 16, generator=torch.Generator().manual_seed(3))
    snapshot = torchfof.simulate(noise, 12, steps=6, mesh_factor=3)
    linked = torchfof.find_halos(snapshot, b=0.2, min_members=25).labels >= 0
    expected = metrics.f1_score(torchfof.find_halos_so(snapshot).labels >= 0, linked)
    _, validation = prepare(load_config("quick", [*tiny, f"output={finished}"]))
    line = _curves(log_of(finished), fof_score(validation)).axes[1].lines[1]
    assert line.get_ydata() == pytest.approx([expected] * 2)
    assert line.get_label().startswith("FoF")


def test_validation_counts_each_site_once(finished):
    crops = CoveringCrops(
        sorted((finished / "data").iterdir()),
        load_config(finished / "config.yaml", ["data.crop=10"]),
    )
    assert sum(crop[3].sum() for crop in (crops[k] for k in range(len(crops)))) == 3 * 16**3


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(finished, tiny, tmp_path):
    with subprocess.Popen(
        [*COMMAND, *tiny, "output=run"], cwd=tmp_path, stdout=subprocess.DEVNULL
    ) as run:
        while run.poll() is None and not (tmp_path / "run/last.ckpt").exists():
            time.sleep(0.01)
        run.kill()
    assert len(log_of(tmp_path / "run")) < 4
    training.train("quick", [*tiny, f"output={tmp_path / 'run'}"])
    losses = (
        [row["validation_loss"] for row in log_of(folder)]
        for folder in (tmp_path / "run", finished)
    )
    np.testing.assert_allclose(*losses, rtol=1e-3)


@pytest.mark.slow
def test_two_processes_train_as_one_with_twice_the_batch(
    finished, tiny, device, tmp_path, monkeypatch
):
    if device.type == "cuda" and torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    # A batch script that has two tasks allotted, and does not call srun.
    variables = {"SLURM_NTASKS": "2", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0"}
    variables |= {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
        "NCCL_SOCKET_IFNAME": "lo",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    two = ["training.devices=2", "training.batch_size=2", "output=run"]
    subprocess.run(
        [*COMMAND, *tiny, *two], cwd=tmp_path, check=True, timeout=240, stdout=subprocess.DEVNULL
    )
    losses = (
        [row["validation_loss"] for row in log_of(folder)]
        for folder in (tmp_path / "run", finished)
    )
    np.testing.assert_allclose(*losses, rtol=1e-2)


def test_mixed_precision_early_stopping_and_a_plain_log(finished, tiny, tmp_path, capsys):
    shutil.copytree(finished / "data", tmp_path / "data")
    still = ["training.learning_rate=1e-30", "training.patience=1", "training.crops_per_epoch=4"]
    training.train("quick", [*tiny, *still, "training.precision=bf16-mixed", f"output={tmp_path}"])
    assert len(log_of(tmp_path)) == 2
    printed = "".join(capsys.readouterr())
    assert printed.replace("\n", "").isprintable()
    assert "\nEpoch 2: loss" in printed


def test_a_folder_holds_one_run(finished, tiny):
    with pytest.warns(UserWarning, match="is complete"):
        training.train("quick", [*tiny, f"output={finished}"])
    with pytest.raises(ValueError, match="another `model`"):
        training.train("quick", [*tiny, f"output={finished}", "model.width=4"])
    for key, value in {"data.validation": "[a.hdf5]", "start_from": "m200b"}.items():
        with pytest.raises(ValueError, match=f"another `{key}`"):
            training.train("quick", [*tiny, f"output={finished}", f"{key}={value}"])


@pytest.fixture
def short_run(finished, tiny, tmp_path):
    """Trains in a new folder for two steps an epoch, and returns the last checkpoint."""
    shutil.copytree(finished / "data", tmp_path / "data")

    def run(*changes):
        training.train(
            "quick", [*tiny, "training.crops_per_epoch=8", f"output={tmp_path}", *changes]
        )
        return SafeCheckpoints().load_checkpoint(tmp_path / "last.ckpt")

    return run


def test_a_resumed_run_follows_its_new_settings(short_run, tmp_path):
    short_run("training.epochs=1")
    (tmp_path / "last.ckpt").unlink()  # best.ckpt will do
    rates = []
    hook = register_optimizer_step_pre_hook(
        lambda adam, *_: rates.append(adam.param_groups[0]["lr"])
    )
    with hook, pytest.warns(UserWarning, match="new training.batch_size, training.learning_rate"):
        short_run("training.epochs=2", "training.learning_rate=1e-5", "training.batch_size=2")
    second_half = 1e-5 * (1 + np.cos(np.pi * np.arange(4, 8) / 8)) / 2
    np.testing.assert_allclose(rates, second_half)


def test_slurm_brings_no_other_run_in(short_run, finished, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    shutil.copy(finished / "last.ckpt", "hpc_ckpt_1.ckpt")  # as Lightning leaves on a requeue
    for name, value in {"JOB_NAME": "job", "NTASKS": "4", "STEP_NUM_TASKS": "4"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with pytest.raises(ValueError, match="SLURM has started 4"):
        short_run()
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS")
    with pytest.raises(ValueError, match="srun --nodes=2"):
        short_run("training.nodes=2")
    assert short_run("training.epochs=1")["global_step"] == 2


def test_weights_know_the_dark_energy_that_they_were_trained_on(short_run, tmp_path):
    snapshot = torchfof.simulate(torch.randn(16, 16, 16), 12, steps=3)
    cosmology = dataclasses.replace(snapshot.cosmology, w0=-0.8)
    torchfof.save_snapshot(dataclasses.replace(snapshot, cosmology=cosmology), tmp_path / "s.hdf5")
    data = [f"data.root={tmp_path}", "data.train=[{snapshot: s.hdf5, labels: so}]"]
    short_run("training.epochs=1", "definition=M200m", *data)
    classifier = torchfof.load_classifier(tmp_path / "weights.safetensors")
    assert (classifier.info["w0"], classifier.info["wa"]) == ([-0.8, -0.8], [0, 0])
    assert classifier.definition == "m200b"


def test_a_run_of_format_1_goes_on(tmp_path, device):
    folder = shutil.copytree(STORED / "run_v1", tmp_path / "run")
    before = sorted((folder / "data").iterdir())
    changes = [f"output={folder}", "training.epochs=2", f"training.accelerator={device.type}"]
    training.train(folder / "config.yaml", changes)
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


def test_every_chunk_of_rockstar_must_be_there(tmp_path):
    def write(chunk, low, high):
        fields = MAGIC, 0, chunk, 1, 0.3, 0.7, 0.7, *low, *high, 1, 0, 50
        header = struct.pack("=Q2q10f2qf", *fields).ljust(256, b"\0")
        (tmp_path / f"halos_0.{chunk}.bin").write_bytes(header + bytes(264))

    write(0, (3, 4, 5), (40, 41, 42))  # a serial run gives the bounds of its haloes
    assert len(read_rockstar(tmp_path).fields["m"]) == 1
    for chunk, (begin, end) in enumerate([(0, 20.1), (20.1, 49.9), (49.9, 50)]):
        write(chunk, (begin, 0, 0), (end, 50, 50))
        if end < 50:
            with pytest.raises(FileNotFoundError, match=f"{end / 50:.1%} .* number {chunk + 1} on"):
                read_rockstar(tmp_path)
    assert len(read_rockstar(tmp_path).fields["m"]) == 3


@pytest.mark.slow
def test_evaluation(tmp_path, device):
    results = training.evaluate(SAMPLE, "m200b", tmp_path, labels="so", device=device)
    assert json.loads((tmp_path / "metrics.json").read_text()) == results
    assert (tmp_path / "report.pdf").read_bytes().count(b"/Type /Page ") == 8
    snapshot, scores = torchfof.sample_snapshot(device=device), results["all"]
    assert scores["so"]["particles"]["f1"] == scores["so"]["hosts"]["purity"] == 1
    truth, score = (
        torchfof.find_halos_so(snapshot).labels.cpu() >= 0,
        torchfof.load_classifier().predict(snapshot).cpu(),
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
