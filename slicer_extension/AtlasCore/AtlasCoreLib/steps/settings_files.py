"""A task's settings on their way to and from a file for the command line's --config."""

from pathlib import Path

from AtlasCoreLib.jobs import Steps
from AtlasCoreLib.schema import flattened
from AtlasCoreLib.session import Session


def load(session: Session, task: str, path: str) -> Steps:
    """Replace a task's settings by those of a TOML file, read as the command line reads it."""
    result = yield session.query("Reading the settings", "settings_in", path=path)
    values, offered = flattened(result["settings"]), session.task(task).settings
    session.state[task] = {key: value for key, value in values.items() if key in offered}
    unused = ", ".join(key for key in values if key not in offered)
    return f"Settings were read from {path}." + f" Not used here: {unused}." * bool(unused)


def save(session: Session, task: str, path: str) -> Steps:
    """Write every setting, with its help."""
    result = yield session.command("Writing the settings", "config", settings=session.settings(task))
    Path(path).write_text(result["message"], encoding="utf-8")
    return f"Settings were saved to {path}."
