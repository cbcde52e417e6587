"""What the pictures say, and that all of it can be read."""

import dataclasses
import itertools

import pytest

import torchfof
from torchfof._io import picture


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
