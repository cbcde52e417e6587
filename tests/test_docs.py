"""Every code block and command in the manual runs, and the API page lists the public names."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torchfof.training._config import load_config

import torchfof
from torchfof._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    return [
        part
        for block in blocks(page, "sh")
        for line in block.splitlines()
        for part in line.split(" && ")
    ]


def is_slow(command):
    return (
        command.startswith(("python -m benchmarks", "torchrun", "torchfof train"))
        or "runs/" in command
    )


def run(command, folder):
    words = shlex.split(command)
    if "cuda" in words:
        assert "--device" in words
        if not torch.cuda.is_available() or words[0] == "pytest":
            return
    if words[0] in ("pip", "pytest", "make"):
        assert command.replace("[plot]", "[test]") in (ROOT / ".ci/run").read_text()
    elif words[0] == "torchfof":
        try:
            status = main(words[1:])
        except SystemExit as stop:
            status = stop.code
        assert status == 0, command
    elif words[0] == "torchrun":
        launcher = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            "--standalone",
            "--local-addr=127.0.0.1",
        ]
        subprocess.run([*launcher, *words[1:]], check=True)
    elif words[:3] == ["python", "-m", "benchmarks"]:
        quick = ["--quick", "--plot", folder / "benchmark.png"]
        subprocess.run([sys.executable, *words[1:], *quick], check=True, cwd=ROOT)
    else:  # test_examples.py runs these
        assert (words[0], (ROOT / words[1]).parent.name, (ROOT / words[1]).is_file()) == (
            "python",
            "examples",
            True,
        )


@each_page
def test_code_and_quick_commands(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert set(re.findall(r"^```(\w+)", page.read_text(), re.MULTILINE)) <= {"python", "sh", "yaml"}
    exec("\n".join(blocks(page, "python")), {})
    for config in blocks(page, "yaml"):
        (tmp_path / "config.yaml").write_text(config)
        load_config("config.yaml")
    for command in commands(page):
        if not is_slow(command):
            run(command, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if any(map(is_slow, commands(p)))], ids=lambda page: page.stem
)
def test_all_commands(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in commands(page):
        run(command, tmp_path)


@each_page
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (path := page.parent / (target or page.name)).is_file()
        if heading:
            assert heading in re.findall(
                r"^#+-(.*)", path.read_text().lower().replace(" ", "-"), re.MULTILINE
            )


def test_the_api_page_lists_the_public_names():
    listed = set(re.findall(r"`(\w+)[(`]", (ROOT / "docs/api.md").read_text()))
    assert set(torchfof.__all__) <= listed
    public = {name for name in vars(torchfof) if not name.startswith("_")}
    assert public - {"training", "configs"} <= set(torchfof.__all__)
