"""Building an atlas, and the settings' way to and from a file."""

from pathlib import Path

from AtlasCoreLib.jobs import Problem, Steps
from AtlasCoreLib.schema import NOT_OFFERED, flattened, settings_of
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import cohort, reviewing


def build(session: Session) -> Steps:
    """Build the atlas."""
    state = session.state
    if len(state["cohort"]) < 2:
        raise Problem("An atlas needs at least two subjects. Add them on the Cohort tab.")
    out = Path(state["out"].strip()).expanduser()
    if not out.is_absolute():
        raise Problem("Choose a new or an empty folder for the atlas, by its full path.")
    yield from cohort.check(session)
    table = yield from cohort.write_table(session)
    yield session.command("Building the atlas", "build", table, "--out", out, settings=state["settings"])
    state["atlas"] = str(out)
    yield from reviewing.show_atlas(session)
    flagged = sum(bool(subject["flags"]) for subject in state["description"]["subjects"])
    verdict = f"{flagged} of its subjects need attention: see the Review tab" if flagged else "No subject was flagged"
    return f"The atlas is ready. {verdict}."


def load_settings(session: Session, path: str) -> Steps:
    """Replace the settings by those of a TOML file, read as the command line reads it."""
    result = yield session.command("Reading the settings", "config", "--config", path, settings={})
    defaults = {setting.key: setting.default for setting in settings_of(session.installation.schema or {})}
    values = flattened(result["settings"])
    session.state["settings"] = {key: value for key, value in values.items() if value != defaults.get(key, value)}
    unused = [key for key in NOT_OFFERED if values.get(key)]
    return f"Settings were read from {path}." + f" Only the command line uses {' and '.join(unused)}." * bool(unused)


def save_settings(session: Session, path: str) -> Steps:
    """Write every setting, with its help, as a file for the command line's --config."""
    result = yield session.command("Writing the settings", "config", settings=session.state["settings"])
    Path(path).write_text(result["message"], encoding="utf-8")
    return f"Settings were saved to {path}."
