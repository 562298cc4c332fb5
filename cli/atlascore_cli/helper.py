"""The program of a helper process, which the command line starts for itself."""

from importlib import import_module

import atlascore
from atlascore_cli.tuning import tune_process


def main() -> None:
    """Work until the parent ends."""
    tune_process()
    atlascore._with_help = False
    from atlascore.runner.helpers import serve

    import_module("atlascore.workflows.build")  # Before it reports for work, so that no job waits for the loading.
    serve()
