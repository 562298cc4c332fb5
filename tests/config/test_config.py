"""The schema, as files and as typed text."""

import pytest

from atlascore import Config, InputError
from scripts import settings_page


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_survive_a_toml_file(tmp_path, encoding):
    config = Config().updated({"engine": "affine", "jobs": 3, "diffeo.iterations": [4, 2], "input.series": "Tête 3"})
    (tmp_path / "s.toml").write_text(config.to_toml(), encoding=encoding, newline="\r\n")
    assert Config.load(tmp_path / "s.toml") == config


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("iterations", "4,2", [4, 2]),
        ("iterations", "[4, 2]", [4, 2]),
        ("iterations", "none", None),
        ("step", ".5", 0.5),
    ],
)
def test_typed_text_becomes_the_type_of_its_setting(key, text, value):
    assert getattr(Config().updated({f"diffeo.{key}": text}).diffeo, key) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("engin = 'rigid'", "no setting 'engin'. Did you mean engine"),
        ("field_sigma = 3", "Did you mean .*diffeo.field_sigma"),
        ("[diffeo]\nstep = -1", "diffeo.step cannot be -1"),
        ("[diffeo]\niterations = [5, -1]", "diffeo.iterations.1 cannot be -1"),
        ("[diffeo]\nstep = nan", "diffeo.step cannot be nan"),
        ("engine = 'ants'", "engine cannot be 'ants'.*'diffeo'"),
        ("engine = rigid", "not valid TOML"),
        ("seed = 1\nengine =\u00a0'rigid'", "line 2.*no-break space"),
        ("engine = \u201crigid\u201d", "left double quotation mark"),
        ('[input]\nlabel_names = "C:\\Users\\names.csv"', "forward slashes"),
    ],
)
def test_a_bad_settings_file_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=rf"s\.toml: .*{message}"):
        Config.load(tmp_path / "s.toml")


def test_the_settings_page_is_up_to_date():
    assert settings_page.PAGE.read_text(encoding="utf-8") == settings_page.page(), "run scripts/settings_page.py"


def test_the_metric_that_facet_absolute_implies_goes_with_it(tmp_path):
    config = Config().updated({"engine": "facet", "facet.absolute": True})
    assert config.metric == config.updated({"seed": 1}).metric == "mutual_information"
    assert config.updated({"engine": "diffeo"}).metric == "correlation"
    assert config.updated({"facet.absolute": False}).metric == "correlation"
    (tmp_path / "s.toml").write_text(Config(engine="facet").to_toml())
    assert Config.load(tmp_path / "s.toml").updated({"facet.absolute": True}) == config


def test_a_named_metric_is_never_overruled():
    with pytest.raises(InputError, match="needs metric mutual_information"):
        Config(engine="facet", metric="correlation").updated({"facet.absolute": True})
