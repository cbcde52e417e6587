"""What the pictures say, and that all of it can be read."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from matplotlib.colors import to_rgba

import torchfof
from torchfof import _pictures as picture


def readable_text(figure):
    """All that is written, of which nothing leaves the page or runs into anything else."""
    figure.draw_without_rendering()
    texts = [*figure.texts]
    for axes in figure.axes:
        texts += [axes.title, *axes.texts, *(axes.legend_.texts if axes.legend_ else ())]
        for axis in (axes.xaxis, axes.yaxis) if axes.axison else ():
            low, high = axis.get_view_interval()
            ticks = axis.get_major_ticks() + axis.get_minor_ticks()
            shown = [t.label1 for t in ticks if low <= t.get_loc() <= high and t.label1.get_text()]
            assert len(shown) > 1 or axis.get_scale() != "log"
            texts += [axis.label, *shown]
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts if text.get_text()]
    for text, box in boxes:
        assert figure.bbox.count_contains(box.corners()) == 4, text
    for (text, box), (other, beside) in itertools.combinations(boxes, 2):
        assert not box.overlaps(beside), (text, other)
    return "\n".join(text for text, _ in boxes)


def test_a_narrow_range_of_masses(monkeypatch):
    snapshot = dataclasses.replace(torchfof.sample_snapshot(), scale_factor=0.4)
    halos, drawn = torchfof.find_halos(snapshot, b=0.19), []
    monkeypatch.setattr(picture, "save_figure", lambda figure, _: drawn.append(figure))
    picture.draw_catalog(halos[halos.size < 60], snapshot.positions[::50], snapshot.spacing, "")
    picture.label_log_axes(*drawn)
    assert "Friends-of-friends haloes (b = 0.19) at z = 1.5" in readable_text(*drawn)


def test_satellites_and_haloes_outside_the_slice(monkeypatch):
    snapshot, drawn = torchfof.sample_snapshot(), []
    halos = torchfof.find_halos(snapshot)
    host = torch.where(torch.arange(len(halos)) % 3 == 1, 0, -1)
    monkeypatch.setattr(picture, "save_figure", lambda figure, _: drawn.append(figure))
    picture.draw_catalog(dataclasses.replace(halos, host=host), snapshot.positions[::50], 0.5, "")
    depth = (halos.position[:, 2] - halos.position[0, 2]).abs()
    inside = torch.minimum(depth, snapshot.box_size - depth) <= 8
    left, right = drawn[0].axes
    for circles, line, rows in zip(
        left.collections, right.lines, (host < 0, host == 0), strict=True
    ):
        np.testing.assert_array_equal(circles.get_offsets(), halos.position[rows & inside, :2])
        assert tuple(circles.get_edgecolor()[0]) == to_rgba(line.get_color())
    assert right.lines[0].get_color() != right.lines[1].get_color()
    picture.label_log_axes(*drawn)
    text = readable_text(*drawn)
    assert f"satellites ({(host == 0).sum()})" in text
    assert f"{inside.sum()} of {len(halos)} haloes" in text
    assert "outside this slice through the largest, 16 Mpc/h thick" in text


def test_an_outlier_does_not_flatten_the_mass_ratios():
    from torchfof.training._report import _draw_mass_ratios

    axes, ratios = picture.new_figure(4, 4).subplots(), np.r_[np.linspace(0.9, 1.1, 30), 40]
    _draw_mass_ratios(axes, [{"true_mass": np.ones(31), "found_mass": ratios}])
    low, high = axes.get_ylim()
    assert 0.8 < low < 0.9 < 1.1 < high < 1.2
    shown = {line.get_marker(): line.get_ydata() for line in axes.lines}
    assert (len(shown["."]), len(shown["^"])) == (30, 1)
    assert shown["^"][0] < high


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Glyph")
def test_the_report_names_its_inputs_as_they_are(tmp_path, monkeypatch):
    from torchfof.training import _evaluation, _report

    paths, drawn = [tmp_path / ("$x^$_模_" * 25), tmp_path / "second"], []
    for path in paths:
        torchfof.save_snapshot(torchfof.sample_snapshot(), path)
    monkeypatch.setattr(_evaluation, "write_report", lambda *a: drawn.extend(_report.pages(*a[:2])))
    _evaluation.evaluate(paths, "mvir", tmp_path, labels="so")
    texts = [readable_text(page) for page in drawn]
    assert all("weights mvir" in text and "and 1 more" in text for text in texts)
    for path in paths:
        assert ascii(str(path))[1:-1] in "".join(texts[0].split())
    for axes in drawn[2].axes:  # hits and misses are apart
        assert len({line.get_label().split()[1] for line in axes.lines}) == 1
