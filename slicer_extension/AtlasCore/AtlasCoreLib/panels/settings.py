"""A task's settings, generated from the schema. atlascore checks the values, in its own words, when it runs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import qt

from AtlasCoreLib import tasks
from AtlasCoreLib.panels import dialogs, widgets
from AtlasCoreLib.schema import Setting
from AtlasCoreLib.session import Session, as_text
from AtlasCoreLib.steps import settings_files

_KINDS = "Settings (*.toml)"
_SECTIONS = {"affine": "First placing", "input": "Reading files", "output": "Further files", "segment": "Segmenting"}


class Controls:
    """`quality` is the one choice that everyone sees, and `advanced` folds all others away."""

    def __init__(self, session: Session, key: str) -> None:
        self._session, self._key, self._task = session, key, session.task(key)
        self._showers: list[Callable[[dict[str, Any]], None]] = []
        self.quality = self._quality()
        rest = [setting for setting in self._task.settings.values() if setting.key != "preset"]
        rows = []
        for main in (setting for setting in rest if setting.key in tasks.CHOICES):
            rows += [main, *(setting for setting in rest if (self._task.owner(setting) or [""])[0] == main.key)]
        rest = [setting for setting in rest if setting not in rows]
        parts = [self._form(rows + [setting for setting in rest if not setting.section])]
        for section in dict.fromkeys(setting.section for setting in rest if setting.section):
            group = [setting for setting in rest if setting.section == section]
            title = _SECTIONS.get(section, section.replace("_", " ").capitalize())
            parts.append(widgets.folded(title, self._form(group), group[0].section_help))
        files = widgets.row(
            widgets.button("Load…", self._load, "Reads a TOML file, as the command line's --config does."),
            widgets.button("Save…", self._save, "Writes a TOML file that the command line reads too."),
            widgets.button("Restore defaults", lambda: session.state.__setitem__(key, {})),
        )
        self._changed = widgets.note()
        self.advanced = widgets.column(widgets.folded("Advanced", widgets.column(*parts, files)), self._changed)

    def refresh(self) -> None:
        """Show the state's values."""
        values = self._session.settings(self._key)
        for show in self._showers:
            show(values)
        changed = ", ".join(_title(self._task.settings[key]) for key in values if key != "preset")
        widgets.say(self._changed, changed and f"Changed under Advanced: {changed}.")

    def _quality(self) -> Any:
        preset, purpose, buttons = self._task.settings["preset"], widgets.note(), {}
        for value, (title, hint) in tasks.QUALITIES.items():
            buttons[value] = qt.QRadioButton(title)
            buttons[value].setToolTip(widgets.tip(hint))
            buttons[value].connect("clicked()", widgets.without_arguments(partial(self._store, preset, value)))

        def show(values: dict[str, Any]) -> None:
            chosen = values.get("preset", preset.default)
            buttons[chosen].setChecked(True)
            purpose.setText(tasks.QUALITIES[chosen][1])

        self._showers.append(show)
        return widgets.column(widgets.row(*buttons.values()), purpose)

    def _form(self, settings: list[Setting]) -> Any:
        """Rows that do not count are hidden. Each run of them is a form of its own, or Qt 5 would leave gaps."""
        runs: list[list[Setting]] = []
        for setting in settings:
            if not runs or self._task.owner(runs[-1][0]) != self._task.owner(setting):
                runs.append([])
            runs[-1].append(setting)
        forms = [widgets.form([(_title(setting), self._control(setting)) for setting in run], 16) for run in runs]
        for run, form in zip(runs, forms, strict=True):
            if self._task.owner(run[0]):
                self._showers.append(lambda values, s=run[0], f=form: f.setVisible(self._task.counts(s, values)))
        return widgets.column(*forms)

    def _control(self, setting: Setting) -> Any:
        store = partial(self._store, setting)
        if setting.choices == [True, False] and not self._from_atlas(setting):
            widget = whole = widgets.check_box("", store)
            self._showers.append(lambda v: widgets.set_quietly(widget, "checked", v.get(setting.key, setting.default)))
        elif setting.choices:
            widget, whole = self._choice(setting)
        else:
            # Text, and not a spin box, which would round a loaded value and cannot be left unset.
            widget = whole = qt.QLineEdit()
            widget.setPlaceholderText("automatic" if setting.default in (None, []) else as_text(setting.default))
            widget.connect("textEdited(QString)", lambda text: store(text if text.strip() else None))
            self._showers.append(lambda v: widgets.set_quietly(widget, "text", as_text(v.get(setting.key))))
        widget.setObjectName(setting.key)
        whole.setToolTip(widgets.tip(f"{setting.help}\nIn a settings file: {setting.key}"))
        return whole

    def _choice(self, setting: Setting) -> tuple[Any, Any]:
        choice, purpose = widgets.Choice(partial(self._store, setting)), widgets.note()
        words = {None: ("As in the atlas", "")} if self._from_atlas(setting) else {}
        for value in setting.choices:
            plain = {None: "automatic", True: "yes", False: "no"}.get(value, as_text(value))
            title, hint = tasks.CHOICES.get(setting.key, {}).get(value, ("", ""))
            words[value] = (f"{title} ({plain})" if title else plain, hint)

        def show(values: dict[str, Any]) -> None:
            chosen = values.get(setting.key, self._unset(setting))
            choice.show([(text, value) for value, (text, _) in words.items()], chosen, [h for _, h in words.values()])
            widgets.say(purpose, words.get(chosen, ("", ""))[1])

        self._showers.append(show)
        return choice.widget, widgets.column(choice.widget, purpose)

    def _from_atlas(self, setting: Setting) -> bool:
        return self._key == tasks.SEGMENT and setting.key in tasks.FROM_ATLAS

    def _unset(self, setting: Setting) -> Any:
        return None if self._from_atlas(setting) or not setting.choices else setting.default

    def _store(self, setting: Setting, value: Any) -> None:
        values = self._session.state[self._key] | {setting.key: value}
        if value == self._unset(setting):
            del values[setting.key]
        self._session.state[self._key] = values

    def _load(self) -> None:
        if path := dialogs.ask_file(self.advanced, "Load settings", _KINDS):
            self._session.jobs.start(settings_files.load(self._session, self._key, path))

    def _save(self) -> None:
        if path := dialogs.ask_file(self.advanced, "Save settings", _KINDS, save_as="settings.toml"):
            self._session.jobs.start(settings_files.save(self._session, self._key, path))


def _title(setting: Setting) -> str:
    return tasks.TITLES.get(setting.key, setting.title)
