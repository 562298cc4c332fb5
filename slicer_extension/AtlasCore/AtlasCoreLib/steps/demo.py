"""Generated heads to try the module on."""

from pathlib import Path

from AtlasCoreLib import scene
from AtlasCoreLib.jobs import Steps
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import atlases, cohort, segmenting


def add_cohort(session: Session) -> Steps:
    """Put the demo's subjects into the table, and its new scan into the scene."""
    cohort.add_found(session, (yield from _generate(session)))
    return f"{(yield from cohort.check(session))} Choose a folder, and press Build the atlas."


def is_offered(session: Session) -> bool:
    """Tell whether the user has no atlas yet, or only the demo's and no volume to try it on."""
    folder = atlases.folder_of(session)
    return not folder or (Path(folder).is_relative_to(_folder(session)) and not scene.scans())


def prepare(session: Session) -> Steps:
    """Choose the demo's scan and its atlas, which is built the first time. The user's own cohort is left alone."""
    found = yield from _generate(session)
    atlas, source = _folder(session) / "Demo atlas", Path(found["cohort"])
    if not (atlas / "atlas.json").is_file():
        words = ["build", source / "images", "--labels", source / "labels", "--out", atlas]
        yield session.command("Building the demo atlas", *words, settings={})
    yield from atlases.choose(session, str(atlas))
    return "The demo scan and the demo atlas are chosen. Now press Segment."


def _folder(session: Session) -> Path:
    return session.home / "demo"


def _generate(session: Session) -> Steps:
    found = yield session.query(
        "Generating the demo's scans", "demo", folder=_folder(session), small=session.small_demo
    )
    scan = session.state.node_of("demo_scan") or scene.load(scene.VOLUME, found["scan"], "Demo scan")
    session.state.set_node("demo_scan", scan)
    segmenting.choose_scan(session, scan)
    return found
