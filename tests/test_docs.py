"""Every code block and command in the manual runs, and the API page lists the public names."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
import torch
from torchfof.training._config import load_config

import torchfof
from torchfof._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("docs/accuracy/*.md")])]
TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.md"))


def each(pages):
    return pytest.mark.parametrize(
        "page",
        pages,
        ids=lambda page: (
            f"{page.parent.name}/{page.stem}" if page.parent.name == "accuracy" else page.stem
        ),
    )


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
    if words[0] in ("pip", "pytest", "make", "ruff", "mypy", "sphinx-build"):
        assert re.sub(r"\[.*\]", "[test,docs]", command) in (ROOT / ".ci/run").read_text()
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
        path = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])
        subprocess.run([*launcher, *words[1:]], check=True, env=os.environ | {"PATH": path})
    elif words[:3] == ["python", "-m", "benchmarks"]:
        quick = ["--quick", "--plot", folder / "benchmark.png"]
        subprocess.run([sys.executable, *words[1:], *quick], check=True, cwd=ROOT)
    else:  # test_examples.py runs these
        assert (words[0], (ROOT / words[1]).parent.name, (ROOT / words[1]).is_file()) == (
            "python",
            "examples",
            True,
        )


@each(PAGES)
def test_code_and_quick_commands(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.stem == "jax":
        pytest.importorskip("jax", reason="needs the extra jax")
    assert set(re.findall(r"^```(\w+)", page.read_text(), re.MULTILINE)) <= {"python", "sh", "yaml"}
    exec("\n".join(blocks(page, "python")), {})
    for config in blocks(page, "yaml"):
        (tmp_path / "config.yaml").write_text(config)
        load_config("config.yaml")
    for command in commands(page):
        if not is_slow(command):
            run(command, tmp_path)


@pytest.mark.slow
@each([page for page in PAGES if any(map(is_slow, commands(page)))])
def test_all_commands(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})  # which may write the commands' input
    for command in commands(page):
        run(command, tmp_path)


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Runs a tutorial's blocks in their order, and gives its variables."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")

    def variables_of(name):
        text, variables = (ROOT / f"docs/tutorials/{name}.md").read_text(), {}
        for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            if language == "yaml":
                Path(re.search(r"as `(\w+\.yaml)`", text)[1]).write_text(block)
            elif language == "sh":
                run(block, tmp_path)
            else:
                exec(block, variables)
        drawn = sorted(path.name for path in tmp_path.glob("*.png"))
        assert drawn == sorted(re.findall(r"\(\.\./figures/(.*)\)", text))
        for picture in drawn if os.environ.get("TORCHFOF_REDRAW") else []:
            shutil.copy(picture, ROOT / "docs/figures")
        return SimpleNamespace(**variables)

    yield variables_of
    plt.close("all")


def test_tutorial_of_the_galaxy_mock(follow):
    done = follow("galaxy-mock")
    expected = (done.mean_centrals + done.mean_satellites).sum()
    assert abs(len(torchfof.read_snapshot("galaxies.hdf5")) - expected) < 4 * expected.sqrt()
    assert torch.equal(done.hosts.labels[done.particles], done.home)
    real = torchfof.power_multipoles(done.galaxies, 32, edges=done.edges[:4]).value[0]
    assert done.power.value[0, 2] < real[2] / 2  # fingers of God
    stars = done.today["stellar_mass"][done.today.peak_vmax.argsort(descending=True)]
    assert (stars.diff() <= 0).all()
    assert stars[0] > 10 * stars[-1]
    assert (done.today.peak_vmax > done.today.vmax)[done.today.host >= 0].any()


@pytest.mark.slow
def test_tutorial_of_the_gradient(follow):
    done = follow("gradient")
    by_omega = (done.counts[-1] - done.counts[0]) / (done.shifts[-1] - done.shifts[0])
    assert done.fiducial.grad[1].item() == pytest.approx(by_omega.item(), rel=0.1)
    assert done.jacobian.sum(0).tolist() == pytest.approx(done.fiducial.grad.tolist(), rel=0.01)


@pytest.mark.slow
def test_tutorial_of_training(follow):
    done = follow("training")
    f1 = {method: scores["catalog_f1"] for method, scores in done.scores.items()}
    assert f1["cnn"] > max(f1["fof"], f1["so"]) + 0.02
    assert len(done.halos) > 30
    assert Path("runs/twin/curves.png").is_file()
    assert Path("evaluation/report.pdf").is_file()


def test_each_tutorial_is_followed_and_in_the_readme():
    for page in TUTORIALS:
        assert f'follow("{page.stem}")' in Path(__file__).read_text()
        assert f"(docs/tutorials/{page.name})" in PAGES[0].read_text()


def test_the_contents_list_every_page():
    contents = ROOT / "docs/contents.md"
    listed = {ROOT / "docs" / name for name in re.findall(r"\]\((.*?\.md)\)", contents.read_text())}
    assert set(ROOT.glob("docs/**/*.md")) - {contents} <= listed


def test_the_version_is_the_same_everywhere():
    cited = re.search(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)[1]
    newest = re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1]
    assert cited == newest == torchfof.__version__


@each([*PAGES, *TUTORIALS, ROOT / "CHANGELOG.md"])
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
    assert public - {"training", "configs", "jax"} <= set(torchfof.__all__)
