"""The manual's links and examples, against the files and the product."""

import inspect
import re
import shutil
from pathlib import Path

import pytest
import typer

import atlascore
from atlascore_cli.main import app
from tests.manual.pages import PAGES, ROOT, blocks, command_lines, prose

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def links(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = target.partition("#")
        yield (page.parent / name).resolve() if name else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_to_files_and_headings(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def test_every_page_and_picture_is_linked_from_another_page():
    linked = {path for page in PAGES for path, _ in links(page) if path != page}
    assert {*PAGES[1:], *(ROOT / "docs").rglob("*.png")} <= linked


def test_pages_that_the_source_names_exist():
    folders = ("atlascore", "cli", "slicer_extension", "benchmarks", "scripts", "tests")
    files = [path for folder in folders for ending in ("py", "html") for path in (ROOT / folder).rglob(f"*.{ending}")]
    text = "".join(path.read_text("utf-8") for path in [ROOT / "CMakeLists.txt", *files])
    named = set(re.findall(r"\bdocs/[\w/-]+\.(?:md|png)", text))
    assert named
    assert not [name for name in named if not (ROOT / name).exists()]


def test_the_listed_functions_have_the_listed_arguments():
    listed = dict(re.findall(r"^\| `(\w+)\((.*?)\)`", prose(ROOT / "docs" / "python.md"), re.MULTILINE))
    assert set(listed) == {name for name in atlascore.__all__ if inspect.isfunction(getattr(atlascore, name))}
    for name, arguments in listed.items():
        taken = list(inspect.signature(getattr(atlascore, name)).parameters)
        assert [*re.findall(r"(?:^| )(\w+)", arguments), "config", "progress"] == taken


@every_page
def test_command_lines_have_known_flags_and_valid_settings(page):
    commands = typer.main.get_command(app).commands
    for name, *words in command_lines(page):
        given = commands[name].make_context(name, words).params
        choices = {key: given[key] for key in ("preset", "method", "engine", "fusion") if given.get(key)}
        atlascore.Config().updated(dict(setting.split("=", 1) for setting in given["settings"] or []) | choices)


@every_page
def test_settings_named_in_the_text_exist(page):
    sections = {name: keys for name, keys in atlascore.Config().model_dump().items() if isinstance(keys, dict)}
    for section, key in re.findall(r"`(?:--set \"?)?(\w+)\.(\w+)[`=]", prose(page)):
        assert section not in sections or key in sections[section] or key == "py"


def test_the_python_examples_run(cohort_2d, unseen_2d, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder, unseen in (("images", "new_scans"), ("labels", "true_labels")):
        shutil.copytree(cohort_2d / folder, folder)
        shutil.copytree(unseen_2d / folder, unseen)
        Path(folder, "phantom01.nii.gz").rename(Path(folder, "s01.nii.gz"))
    names = {}
    for page in ("python.md", "files.md"):
        for code in blocks(ROOT / "docs" / page, "python"):
            exec(code, names)
    assert names["scores"].summary["dice"] > 0.7
    assert names["on_template"].GetSize() == names["template"].GetSize()
    assert names["probability"].max() == 1
