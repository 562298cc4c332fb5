"""Choosing an atlas, and what is known of it."""

from pathlib import Path
from typing import Any

from AtlasCoreLib.jobs import Problem, Steps
from AtlasCoreLib.session import Session


def folder_of(session: Session) -> str:
    """Give the folder of the chosen atlas, which in a new scene is the one that was used last."""
    return session.state["atlas"] or next(iter(session.recent.atlases), "")


def description(session: Session) -> dict[str, Any] | None:
    """Give what is known of the chosen atlas, once this version of the module has opened it."""
    known = session.recent.atlases.get(folder_of(session), {})
    return known if known.get("reader") == session.installation.digest else None


def choose(session: Session, folder: str) -> Steps:
    """Make an atlas the chosen one, if it opens."""
    atlas = yield from _read(session, Path(folder))
    if atlas["folder"] != folder_of(session):
        session.state["left_out"] = []
    session.state["atlas"] = atlas["folder"]
    session.recent.remember(atlas)


def opened(session: Session) -> Steps:
    """Give the description of the chosen atlas, as it is on the disk now."""
    if not folder_of(session):
        raise Problem("Choose an atlas first, or press Try the demo on the tab Segment.")
    yield from choose(session, folder_of(session))
    return description(session)


def summary(atlas: dict[str, Any]) -> str:
    """Say what an atlas holds."""
    subjects = counted(len(atlas["subjects"]), "subject") if atlas["subjects"] else "one template"
    structures = counted(len(atlas["structures"]), "structure") if atlas["structures"] else "no labels"
    return f"It has {subjects} and {structures}."


def counted(number: int, noun: str) -> str:
    """Give "1 subject" or "2 subjects"."""
    return f"{number} {noun}{'s' * (number != 1)}"


def _read(session: Session, folder: Path) -> Steps:
    index, known = folder / "atlas.json", session.recent.atlases.get(str(folder), {})
    stamp = {"reader": session.installation.digest, "written": index.is_file() and index.stat().st_mtime_ns}
    if stamp.items() <= known.items() and stamp["written"]:
        return known
    return (yield session.query("Opening the atlas", "describe", folder=folder)) | stamp
