"""atlascore's JSON Schema as a flat list of settings. A new one needs no panel code."""

from dataclasses import dataclass
from typing import Any

_NOT_OFFERED = ("scheduler", "segment.surfaces")
"""They need libraries that the button does not install. A cluster could not read Slicer's temporary files either."""

_BOUNDS = {"minimum": "at least", "exclusiveMinimum": "above", "maximum": "at most", "exclusiveMaximum": "below"}


@dataclass(frozen=True)
class Setting:
    """One value that the user can set."""

    key: str
    """The dotted name."""
    title: str
    help: str
    default: Any
    kind: str
    """The JSON type, when set."""
    choices: list[Any]
    """Empty unless the value is one of a few. None among them leaves it unset."""
    section: str
    section_help: str


def settings_of(schema: dict[str, Any]) -> list[Setting]:
    """List every setting that the module offers, in the schema's order."""
    return [setting for setting in _within(schema, schema, "") if setting.key not in _NOT_OFFERED]


def flattened(values: dict[str, Any]) -> dict[str, Any]:
    """Turn sections of values into dotted names."""
    flat = {}
    for name, value in values.items():
        flat |= (
            {f"{name}.{key}": inner for key, inner in flattened(value).items()}
            if isinstance(value, dict)
            else {name: value}
        )
    return flat


def _within(schema: dict[str, Any], model: dict[str, Any], section: str) -> list[Setting]:
    settings = []
    for name, about in model["properties"].items():
        key = f"{section}.{name}" if section else name
        options = [_resolved(schema, option) for option in about.get("anyOf", [about])]
        main, *others = [option for option in options if option.get("type") != "null"]
        if "properties" in main:
            settings += _within(schema, main, key)
            continue
        choices = [] if others else main.get("enum", [True, False] if main.get("type") == "boolean" else [])
        optional = len(options) > 1 + len(others)
        bounds = " and ".join(f"{words} {main[bound]}" for bound, words in _BOUNDS.items() if bound in main)
        hint = "Separate values by commas." if main.get("type") == "array" else f"{bounds.capitalize()}." * bool(bounds)
        settings.append(
            Setting(
                key=key,
                title=name.replace("_", " ").capitalize(),
                help=" ".join(f"{about.get('description', '')} {hint}".split()),
                default=about.get("default", [] if main.get("type") == "array" else None),
                kind=main.get("type", "string"),
                choices=[None] * (optional and bool(choices)) + choices,
                section=section,
                section_help=model.get("description", "") if section else "",
            )
        )
    return settings


def _resolved(schema: dict[str, Any], about: dict[str, Any]) -> dict[str, Any]:
    reference = about.get("$ref") or about.get("allOf", [{}])[0].get("$ref")
    return schema["$defs"][reference.rpartition("/")[2]] if reference else about
