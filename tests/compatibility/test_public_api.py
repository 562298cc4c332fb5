"""What users' programs rely on changes only on purpose: by a line of `public_api.txt`.

Add a line for anything new. Once released, a line stays as it is.
"""

import inspect
import re
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import typer

import atlascore
from atlascore.config.text import dotted
from atlascore_cli.main import app


def public_api():
    for name in atlascore.__all__:
        public = getattr(atlascore, name)
        yield f"python {name}"
        if inspect.isfunction(public):
            signature = inspect.signature(public)
            for place, parameter in enumerate(signature.parameters.values()):
                how = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"argument {place}"
                yield f"python {name} {how} {parameter.replace(annotation=parameter.empty)}"
            public = signature.return_annotation
        if is_dataclass(public):
            yield from (f"python {name} field {field.name}" for field in fields(public))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {word}" for parameter in command.params for word in parameter.opts if "-" in word)
    yield from (f"setting {key}" for key in dotted(atlascore.Config().model_dump()))


def test_the_public_api_is_the_listed_one():
    assert set(public_api()) == set(Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines())


def test_type_checkers_see_every_public_name():
    stub = Path(atlascore.__file__).with_suffix(".pyi").read_text("utf-8")
    homes = {name: getattr(atlascore, name) for name in atlascore.__all__}
    listed = {name: getattr(import_module(home), name) for home, name in re.findall(r"from (\S+) import (\w+)", stub)}
    assert listed == homes
