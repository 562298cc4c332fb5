"""`export`: an atlas to share, without its subjects."""

from pathlib import Path

from atlascore.atlas.sharing import cautions, shareable
from atlascore.atlas.stored import Atlas
from atlascore.config import Config
from atlascore.io.files import PathLike
from atlascore.runner.run import open_run
from atlascore.tasks import OnProgress


def export(atlas: PathLike, out: PathLike, *, config: Config | None = None, progress: OnProgress | None = None) -> Path:
    """Write an atlas's template, labels, probabilities and volume norms into the folder `out`, and give that.

    The result holds no subject's scan, picture, transform or id. `segment` works with it, though less accurately.
    """
    source = Atlas.open(atlas)
    source.require_subjects("an export would hold the same: its template and labels")
    plain = Config(jobs=config and config.jobs)  # The run's record lists its settings, and they may hold paths.
    with open_run(out, "export", {"the atlas": [source.file("atlas.json")]}, plain, progress) as run:
        for caution in (said := cautions(source)):
            run.note(caution, warning=True)
        if not run.finished:
            run.expect("Saving the atlas", 0.95, 1)
            run.keep("Saving the atlas", lambda: shareable(source).write(Path(out), said))
    return Path(out)
