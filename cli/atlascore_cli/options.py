"""The flags that commands share. Nothing here loads the library, so that `--help` answers at once."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

import atlascore
from atlascore_cli.display import Display, Outcome, Style, display_for
from atlascore_cli.ending import reporting

if TYPE_CHECKING:
    from atlascore.config import Config


def _option(*names: str, metavar: str, help: str) -> Any:  # noqa: A002
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


Cohort = Annotated[
    Path, typer.Argument(metavar="COHORT", help="A folder of images, a folder of DICOM folders, or a CSV table.")
]
Out = Annotated[Path, _option("--out", "-o", metavar="DIR", help="Folder for the results: new, empty, or to resume.")]
Atlas = Annotated[Path, _option("--atlas", metavar="ATLAS", help="Folder of a built atlas.")]
Labels = Annotated[Path | None, _option("--labels", metavar="DIR", help="Label maps, named like the images.")]
Masks = Annotated[Path | None, _option("--masks", metavar="DIR", help="Masks, named like the images.")]
Channels = Annotated[
    list[str] | None,
    _option(
        "--channel",
        metavar="NAME=PATH",
        help="Further scans, named like the main ones. NAME alone: those in a BIDS or nnU-Net folder. May be repeated.",
    ),
]
Preset = Annotated[str | None, _option("--preset", metavar="NAME", help="default, fast or best.")]
Method = Annotated[
    str | None, _option("--method", metavar="NAME", help="mean (default), target, tree, absorb or composition.")
]
Engine = Annotated[
    str | None,
    _option(
        "--engine", metavar="NAME", help="diffeo (default), rigid, affine, midsagittal, tps, demons, facet or mesh."
    ),
]
Fusion = Annotated[
    str | None, _option("--fusion", metavar="NAME", help="joint (default), vote, weighted, staple or single.")
]


@dataclass(frozen=True)
class Shared:
    """What the shared flags ask for."""

    file: Path | None
    changes: dict[str, Any]
    progress: Display

    def expect_many_tasks(self) -> None:
        """Have a helper process load on a second core meanwhile, unless the flags say where work is to be done."""
        if "scheduler" not in self.changes and self.changes.get("jobs") not in (1, "1"):
            from atlascore.runner.helpers import start_early

            start_early()

    def config(self, **flags: Any) -> "Config":
        """Give the settings: the defaults, then `--config`, then `--set`, then those of `flags` that were given."""
        config = atlascore.Config.load(self.file) if self.file else atlascore.Config()
        changes = self.changes | _given(flags)
        return config.updated(changes) if changes else config


def with_shared_flags(command: Callable[..., Outcome]) -> Callable[..., None]:
    """Replace a command's parameter `shared` by the shared flags, and show its outcome or its failure."""

    def run(
        *,
        config: Annotated[Path | None, _option("--config", metavar="FILE", help="Settings in a TOML file.")] = None,
        settings: Annotated[
            list[str] | None, _option("--set", metavar="KEY=VALUE", help="Change one setting. May be repeated.")
        ] = None,
        jobs: Annotated[
            int | None, _option("--jobs", metavar="N", help="Workers. Default: from the cores and memory.")
        ] = None,
        scheduler: Annotated[
            str | None, _option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
        ] = None,
        progress: Annotated[Style, typer.Option("--progress", help="How to show progress.")] = Style.bar,
        **own: Any,
    ) -> None:
        display = display_for(progress)
        with reporting(display):
            own["config"] = config
            own |= {name: _last_of(name, own[name], display) for name in file_flags}
            changes = dict(map(_assignment, settings or [])) | _given({"jobs": jobs, "scheduler": scheduler})
            shared = Shared(own.pop("config"), changes, display)
            outcome = command(**own, shared=shared)
            display.result(outcome)
            if outcome.problem:
                raise atlascore.InputError(outcome.problem)

    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "shared"]
    parameters = [*own, *list(inspect.signature(run).parameters.values())[:-1]]
    file_flags = [parameter.name for parameter in parameters if _is_file_flag(parameter)]
    parameters = [_repeatable(parameter) if parameter.name in file_flags else parameter for parameter in parameters]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__doc__ = command.__doc__
    return run


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _is_file_flag(parameter: inspect.Parameter) -> bool:
    kind, *details = get_args(parameter.annotation)
    return kind in (Path, Path | None) and any(isinstance(detail, typer.models.OptionInfo) for detail in details)


def _repeatable(parameter: inspect.Parameter) -> inspect.Parameter:
    """Have the parser keep every value of a flag. Otherwise it drops all but the last without a word."""
    return parameter.replace(annotation=Annotated[list[Path] | None, *get_args(parameter.annotation)[1:]])


def _last_of(name: str, paths: list[Path] | None, display: Display) -> Path | None:
    if paths and len(paths) > 1:
        message = f"--{name.replace('_', '-')} was given {len(paths)} times. Only the last is used: {paths[-1]}"
        display(atlascore.Progress("warning", message))
    return paths[-1] if paths else None


def channels_of(flags: list[str] | None) -> dict[str, Path | None]:
    """Read the values of `--channel`."""
    channels: dict[str, Path | None] = {}
    for name, equals, path in (flag.partition("=") for flag in flags or []):
        if name in channels:
            raise atlascore.InputError(f"--channel {name} was given twice. Put its scans in one folder, or a table.")
        if (equals and not path) or (not equals and any(mark in name for mark in "./\\")):
            raise atlascore.InputError(f"--channel {name}{equals} needs a name and a path, as in --channel t2=scans/t2")
        channels[name] = Path(path).expanduser() if path.startswith("~/") else Path(path) if equals else None
    return channels


def _assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise atlascore.InputError(f"--set {text} has no value. Write KEY=VALUE, as in --set diffeo.step=0.4")
    return key.strip(), value.strip()
