"""The `atlascore` program."""

import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

import atlascore
from atlascore_cli.ending import follow_parent, leave
from atlascore_cli.options import with_shared_flags

# In the order of the help. Each is a module of `commands` with a function of its own name.
_COMMANDS = ("demo", "build", "add", "segment", "register", "apply", "select", "evaluate", "import_dicom", "config")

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


def _keep_freed_memory() -> None:
    """Stop glibc from handing each freed image back to the system, and clearing its pages again for the next."""
    if sys.platform == "linux":
        import ctypes

        trim_threshold, map_threshold = -1, -3
        if tune := getattr(ctypes.CDLL(None), "mallopt", None):
            tune(trim_threshold, 2**26)
            tune(map_threshold, 2**25)


def main() -> None:
    """Run the command line, and end the process."""
    # Runs limit these libraries anyway. Saying so before they load spares them starting a thread per core.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A file's name may not fit the terminal's encoding.
    gc.set_threshold(200_000, 20, 20)  # Loading makes many objects and no garbage; arrays are freed without it.
    _keep_freed_memory()
    follow_parent()
    try:
        app(prog_name="atlascore")
    except SystemExit as ending:
        leave(int(ending.code or 0))
