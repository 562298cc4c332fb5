"""Controls for settings, generated from the schema. atlascore checks the values, in its own words, when it runs."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import qt

from AtlasCoreLib.panels import widgets
from AtlasCoreLib.schema import Setting, settings_of
from AtlasCoreLib.session import Session, as_text


class Controls:
    """Makes controls for the settings of one task, which the state holds under `key`, and keeps them in step."""

    def __init__(self, session: Session, key: str) -> None:
        self._state, self._key = session.state, key
        schema = session.installation.schema
        self.settings = {setting.key: setting for setting in settings_of(schema)} if schema else {}
        self._showers: list[tuple[Setting, Callable[[Any], None]]] = []

    def rows(self, *keys: str) -> list[tuple[str, Any]]:
        """Give form rows for some settings. Before the installation there are none."""
        return [(self.settings[key].title, self._control(self.settings[key])) for key in keys if key in self.settings]

    def others(self, *shown: str) -> Any:
        """Give a widget with all settings but those `shown` elsewhere, each section folded."""
        parts = []
        rest = sorted((s for s in self.settings.values() if s.key not in shown), key=lambda s: bool(s.section))
        for section, members in groupby(rest, lambda setting: setting.section):
            group = list(members)
            form = widgets.form(self.rows(*(setting.key for setting in group)))
            title = section.replace("_", " ").capitalize()
            parts.append(widgets.folded(title, form, group[0].section_help) if section else form)
        return widgets.column(*parts)

    def refresh(self) -> None:
        """Show the state's values."""
        values = self._state[self._key]
        for setting, show in self._showers:
            show(values.get(setting.key, setting.default if setting.choices else None))

    def _control(self, setting: Setting) -> Any:
        hint = f"{setting.help}\nIn a settings file: {setting.key}"
        if setting.choices == [True, False]:
            widget = qt.QCheckBox()
            widget.connect("toggled(bool)", lambda checked: self._store(setting, checked))
            self._showers.append((setting, lambda value: widgets.set_quietly(widget, "checked", bool(value))))
        elif setting.choices:
            choice = widgets.Choice(lambda value: self._store(setting, value))
            options = [(as_text(value) or "automatic", value) for value in setting.choices]
            self._showers.append((setting, lambda value: choice.show(options, value)))
            widget = choice.widget
        else:
            # Text, and not a spin box, which would round a loaded value and cannot be left unset.
            widget = qt.QLineEdit()
            widget.setPlaceholderText("unset" if setting.default in (None, []) else as_text(setting.default))
            widget.connect("textEdited(QString)", lambda text: self._store(setting, text if text.strip() else None))
            self._showers.append((setting, lambda value: widgets.set_quietly(widget, "text", as_text(value))))
        widget.setObjectName(setting.key)
        widget.setToolTip(widgets.tip(hint))
        return widget

    def _store(self, setting: Setting, value: Any) -> None:
        values = self._state[self._key] | {setting.key: value}
        if value == setting.default or (value is None and not setting.choices):
            del values[setting.key]
        self._state[self._key] = values
