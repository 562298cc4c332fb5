"""The manual's links and examples, against the files and the product."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer

import atlascore
from atlascore_cli.main import app

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, *languages):
    return [code for language, code in BLOCK.findall(page.read_text("utf-8")) if language in languages]


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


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


@every_page
def test_command_lines_have_known_flags_and_valid_settings(page):
    commands = typer.main.get_command(app).commands
    for line in re.findall(r"^atlascore ([^>\n]+)", "".join(blocks(page, "sh")), re.MULTILINE):
        name, *words = shlex.split(line, comments=True)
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
