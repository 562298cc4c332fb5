"""Settings as text: TOML files and the values typed after `--set`."""

import codecs
import re
import textwrap
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, TypeAdapter, ValidationError

from atlascore.errors import InputError


def read_toml(path: Path) -> dict[str, Any]:
    """Read TOML as editors save it: UTF-8 with or without a byte-order mark, or UTF-16 with one."""
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if wide else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read this settings file: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError("this settings file is not UTF-8 text. Save it again as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}. {_remedy(text, error)}") from None


def _remedy(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Name the slips that the parser's message does not, and that are hard to see."""
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1 if number else -1]
    if re.search('"[^"]*\\\\', line):
        return "Write a path with forward slashes, or between single quotes."
    if odd := re.search("[\u00a0\u2018\u2019\u201c\u201d]", line):
        return f"The line has a {unicodedata.name(odd[0]).lower()}. Type it again as a plain one."
    return "`atlascore config` prints a file to start from."


def write_toml(settings: BaseModel) -> str:
    """Write a model whose plain settings precede its sections. An unset value becomes a comment."""
    lines: list[str] = []
    for name, about in type(settings).model_fields.items():
        value = getattr(settings, name)
        if isinstance(value, BaseModel):
            lines += [f"# {value.__doc__}", f"[{name}]", "", write_toml(value)]
        else:
            lines += [f"# {line}" for line in textwrap.wrap(about.description or "", 100)]
            lines += [f"# {name} =\n" if value is None else tomli_w.dumps({name: value})]
    return "\n".join(lines)


def dotted(values: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten sections into names such as `diffeo.step`."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat.update({f"{name}.{key}": inner for key, inner in dotted(value).items()})
        else:
            flat[name] = value
    return flat


def value_of(text: str, kind: Any) -> Any:
    """Read typed text as the first of these that fits `kind`: itself, a TOML value, a list separated by commas."""
    readings: list[Any] = [text]
    try:
        readings.append(tomllib.loads(f"value = {text}")["value"])
    except tomllib.TOMLDecodeError:
        if text.lower() in ("", "none"):
            readings.insert(0, None)
    readings.append([word.strip(" \"'") for word in text.strip("[]").split(",") if word.strip()])
    adapter = TypeAdapter(kind)
    for reading in readings:
        try:
            return adapter.validate_python(reading)
        except ValidationError:
            continue
    return text
