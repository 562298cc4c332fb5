"""The pages, in a real browser."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

from atlascore.config import Config
from atlascore.findings import Chart, Gallery, Heatmap, Picture, Section, Series, Table
from atlascore.geometry import Grid, Image
from atlascore.io.label_names import LabelName
from atlascore.phantom import phantom
from atlascore.report.build import SubjectRow, write_build_report
from atlascore.report.methods import Methods
from atlascore.report.page import write_report
from atlascore.report.previews import aligned_preview, labelled_preview
from atlascore.report.register import write_register_report
from atlascore.report.segment import ScanRow, write_segment_report

MARKUP = "</script></title></svg>\"'><i id=stray onclick=alert(1)>{{7*7}}&amp;é"
METHODS = Methods(Config(seed=3), "Something was done.")
IMAGE, LABELS = phantom(0, size=40)
OTHER, _ = phantom(1, size=40)
ROW = SubjectRow("s", 0.9, 1.0, 0, preview=aligned_preview(OTHER, IMAGE), volumes={10: 7000.0})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


def write_atlas(path, rows, **options):
    certain = Image(IMAGE.grid, np.ones(IMAGE.grid.shape))
    maps = {"template": IMAGE, "variability": OTHER, "labels": LABELS, "probability": certain}
    write_build_report(path, rows, **{"methods": METHODS, **maps, **options})
    return path


def every_kind_of_part(text):
    series = [Series(text, [1, 2], [3, 4], style, [text, text]) for style in ("line", "points", "bars", "marked")]
    parts = [
        Chart(text, text, text, series),
        Heatmap(text, np.eye(2), [text, text]),
        Gallery(text, [Picture(text, np.eye(3), 2.0, (text, text)), Picture(text, np.ones((3, 4, 3)))]),
        Table(text, [text, "n"], [[text, 1], [None, 0.5]], text),
    ]
    return Section(text, text, parts)


def test_the_page_opens_with_flagged_subjects_and_then_the_worst_fit(show, path):
    rows = [replace(ROW, id=name, fit=fit) for name, fit in (("good", 0.9), ("fair", 0.7))]
    page = show(write_atlas(path, [*rows, replace(ROW, id="cut", fit=0.8, flags=["It covers only half."])]))
    assert page.locator("h2").first.inner_text() == "Needs attention"
    assert page.locator(".problems li").all_inner_texts() == ["cut It covers only half."]
    assert page.locator("#attention td:first-child").all_inner_texts() == ["cut", "fair", "good"]
    page.get_by_role("button", name="Fit", exact=True).click()
    assert page.locator("#attention td:first-child").all_inner_texts() == ["fair", "cut", "good"]
    assert Config(**tomllib.loads(page.locator("pre").text_content())) == METHODS.config


def test_each_slider_and_each_layer_changes_the_picture(show, path):
    page = show(write_atlas(path, [ROW]))
    for plane in page.locator(".viewer .planes > div").all():
        before = plane.locator("img").first.get_attribute("src"), plane.locator("output").inner_text()
        plane.locator("input").fill("3")
        assert plane.locator("img").first.get_attribute("src") != before[0]
        assert plane.locator("output").inner_text() != before[1]
    assert [text[0] for text in page.locator("output").all_inner_texts()] == ["I", "A", "R"]
    seen = set()
    for name in ("Template", "Variability", "Labels", "Probability"):
        page.locator(".viewer").get_by_role("button", name=name).click()
        seen.add(page.locator(".viewer .planes").screenshot())
    assert len(seen) == 4


def test_flicker_alternates_between_subject_and_template(show, path):
    page = show(write_atlas(path, [ROW]))
    page.clock.install()
    page.clock.pause_at(page.evaluate("Date.now() / 1000 + 60"))
    page.get_by_role("button", name="Flicker").click()
    frames = []
    for _ in range(3):
        frames.append(page.locator("article .planes").screenshot())
        page.clock.run_for(600)
    assert frames[0] == frames[2] != frames[1]


def test_thick_slices_are_drawn_in_true_proportion_and_to_one_scale(show, path):
    grid = Grid.upright((8, 60, 100), (5, 1.5, 1))
    image = Image(grid, np.random.default_rng(0).uniform(1, 2, grid.shape))
    names = ("a.nii", "b.nii")
    write_register_report(path, names=names, fixed=image, warped=image, fit=1, coverage=1, folds=0, methods=METHODS)
    boxes = [screen.bounding_box() for screen in show(path).locator(".screen").all()]
    drawn = np.array([[box["width"], box["height"]] for box in boxes])
    assert drawn / drawn[0, 0] * 100 == pytest.approx(np.array([[100, 90], [100, 40], [90, 40]]), abs=0.5)


def test_any_of_500_subjects_is_one_click_or_search_away(show, path):
    page = show(write_atlas(path, [replace(ROW, id=f"s{n:03}", fit=n / 500) for n in range(500)]))
    visible = page.locator("article:not([hidden]) h3 span")
    assert visible.count() == 12
    assert page.evaluate("document.body.scrollHeight") < 6000
    page.locator("#attention a", has_text="s400").click()
    page.wait_for_selector("article.large")
    assert page.locator("article.large h3 span").inner_text() == "s400"
    assert 0 < page.locator("article.large").bounding_box()["y"] < 500
    page.locator("input[type=search]").fill("S499")
    assert visible.all_inner_texts() == ["s499"]
    page.locator("input[type=search]").fill("")
    page.locator(".more").click()
    assert visible.count() == 500


def test_a_failed_scan_comes_first_and_labels_can_be_hidden(show, path):
    preview = labelled_preview(IMAGE, LABELS, {}, Image(IMAGE.grid, np.full(IMAGE.grid.shape, 0.5)))
    done = ScanRow("done", 0.2, 0.9, ["It is odd."], preview=preview, volumes={10: 7000.4}, percentiles={10: 40.0})
    write_segment_report(path, [done, ScanRow("lost", failure="It is truncated.")], names={}, methods=METHODS)
    page = show(path)
    assert page.locator(".problems li").all_inner_texts() == ["lost Not segmented. It is truncated.", "done It is odd."]
    assert page.locator("article td").all_text_contents() == ["Label 10", "7,000", "40.0"]
    seen = set()
    for name in ("Labels", "Scan only", "Doubt"):
        page.get_by_role("button", name=name).click()
        seen.add(page.locator("article .planes").screenshot())
    assert len(seen) == 3


@pytest.mark.parametrize("kind", ["build", "segment", "register", "page"])
def test_markup_in_ids_and_names_stays_text(show, path, kind):
    names = {10: LabelName(MARKUP, (1, 2, 3))}
    shared = {"sections": [every_kind_of_part(MARKUP)], "methods": Methods(Config(), MARKUP, [MARKUP])}
    if kind == "build":
        write_atlas(path, [replace(ROW, id=MARKUP, flags=[MARKUP], notes=[MARKUP])], names=names, **shared)
    elif kind == "segment":
        scans = [ScanRow(MARKUP, 0.5, volumes={10: 1.0}), ScanRow(MARKUP, failure=MARKUP)]
        write_segment_report(path, scans, names=names, **shared)
    elif kind == "register":
        numbers = {"fit": 0.5, "coverage": 1.0, "folds": 0}
        write_register_report(path, names=(MARKUP, MARKUP), fixed=IMAGE, warped=OTHER, **numbers, **shared)
    else:
        write_report(path, MARKUP, summary=MARKUP, attention=[MARKUP], **shared)
    page = show(path)
    assert page.locator("i, #stray").count() == 0
    assert page.locator("nav a").all_text_contents()[-2] == MARKUP
    assert page.locator("td").all_text_contents().count(MARKUP) == {"build": 3, "segment": 4}.get(kind, 1)
    assert page.evaluate("[...document.querySelectorAll('img[src]')].every(image => image.naturalWidth > 0)")


@pytest.mark.parametrize("key", ["input.series", "input.structures", "input.label_names"])
def test_the_methods_paragraph_leaves_out_settings_that_may_name_a_patient(key):
    text = Methods(Config(seed=3).updated({key: "Anna Berg/table.csv"}), "").paragraph()
    assert "seed = 3" in text
    assert "Berg" not in text
