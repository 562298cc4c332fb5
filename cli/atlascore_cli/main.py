"""The `atlascore` program."""

import io
import sys
from importlib import import_module
from typing import Annotated

import typer

import atlascore
from atlascore import runner
from atlascore_cli.ending import follow_parent, leave
from atlascore_cli.options import with_shared_flags
from atlascore_cli.tuning import tune_process

# In the order of the help. Each is a module of `commands` with a function of its own name.
_COMMANDS = (
    "demo",
    "build",
    "add",
    "export",
    "segment",
    "register",
    "apply",
    "select",
    "evaluate",
    "import_dicom",
    "config",
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"atlascore {atlascore.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Build unbiased anatomical atlases from scans, and segment new scans with them."""


for _name in _COMMANDS:
    _command = getattr(import_module(f"atlascore_cli.commands.{_name}"), _name)
    app.command(_name.removesuffix("_dicom"), short_help=_command.__doc__)(with_shared_flags(_command))


def main() -> None:
    """Run the command line, and end the process."""
    tune_process()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A file's name may not fit the terminal's encoding.
    runner.helper_module = "atlascore_cli.helper"
    atlascore._with_help = "config" in sys.argv
    follow_parent()
    try:
        app(prog_name="atlascore")
    except SystemExit as ending:
        leave(int(ending.code or 0))
