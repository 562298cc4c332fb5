"""Works the real panels by the words on them, and remembers which buttons it has pressed."""

import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from AtlasCoreLib import desktop
from AtlasCoreLib.session import Session

_MARK = "pressedInTest"


class Hand:
    """`answers` are given to the file dialogs, in turn."""

    def __init__(self, session: Session, root: Any) -> None:
        self.answers: list[str] = []
        self._jobs, self._root, self._mark = session.jobs, root, uuid.uuid4().hex

    def tab(self, title: str) -> None:
        """Go to a tab, and unfold all that is on it."""
        (tabs,) = self._shown("QTabWidget")
        tabs.setCurrentIndex([tabs.tabText(n) for n in range(tabs.count)].index(title))
        self.unfold()

    def unfold(self) -> None:
        """Open every heading."""
        while folds := [fold for fold in self._shown("QToolButton") if fold.text and not self._was_pressed(fold)]:
            for fold in folds:
                fold.setChecked(False)
                self._click(fold)

    def press(self, text: str, answer: Path | None = None, *, wait: bool = True) -> None:
        """Press a button, and wait for its work or its question."""
        self.answers = [str(answer)] * (answer is not None)
        self._click(self._button(text))
        if wait:
            self.wait()

    def menu(self, text: str, entry: str, answer: Path | None = None) -> None:
        """Take the entry that holds some words from a button's menu."""
        button, self.answers = self._button(text), [str(answer)] * (answer is not None)
        (action,) = (action for action in button.menu().actions() if entry in action.text)
        action.setProperty(_MARK, self._mark)
        action.setEnabled(True)  # The menu would see to that as it opens.
        action.trigger()
        self.wait()

    def pick(self, words: str) -> None:
        """Accept the last entry that holds some words, in the open dialog."""
        (dialog,) = self._shown("QDialog")
        (listing,) = self._shown("QListWidget", dialog)
        [item for item in map(listing.item, range(listing.count)) if words in item.text()][-1].setSelected(True)
        self._click(self._button("OK", dialog))
        self.wait()

    def choose(self, title: str, words: str) -> None:
        """Take the first entry that holds some words from the list beside a title."""
        box = self._field(title, "QComboBox")
        box.setCurrentIndex(next(n for n in range(box.count) if words in box.itemText(n)))
        self.wait()

    def type(self, title: str, text: str) -> None:
        """Fill in the field beside a title."""
        self._field(title, "QLineEdit").setText(text)

    def select(self, row: int | None) -> None:
        """Choose a row of the table, or with None all."""
        (table,) = self._shown("QTableWidget")
        table.clearSelection()
        if row is None:
            table.selectAll()
        else:
            table.setCurrentCell(row % table.rowCount, 0)
        self.wait()

    def wait(self) -> None:
        """Let the job end or ask its question. It must not fail."""
        was_busy = self._jobs.busy
        desktop.wait_while(lambda: self._jobs.busy and not self._jobs.question)
        self._settle()
        assert not (was_busy and self._jobs.ending == "failed"), self._jobs.message

    def tally(self) -> tuple[list[str], list[str]]:
        """Give the words on the buttons and menu entries that were pressed, and on those that were not."""
        controls = []
        for button in _within(self._root):
            if button.inherits("QPushButton") and button.menu():
                controls += button.menu().actions()
            elif button.inherits("QAbstractButton") and button.text and not button.window().inherits("QDialog"):
                controls.append(button)
        return tuple([c.text for c in controls if self._was_pressed(c) is pressed] for pressed in (True, False))

    def _field(self, title: str, kind: str) -> Any:
        (field,) = (widget for widget in self._shown("QWidget") if widget.accessibleName == title)
        return field if field.inherits(kind) else self._shown(kind, field)[0]

    def _button(self, text: str, within: Any = None) -> Any:
        found = [button for button in self._shown("QAbstractButton", within) if button.text == text]
        assert len(found) == 1, f"{len(found)} buttons say {text}."
        assert found[0].enabled, f"{text} is disabled."
        return found[0]

    def _click(self, button: Any) -> None:
        button.setProperty(_MARK, self._mark)
        button.click()

    def _was_pressed(self, control: Any) -> bool:
        return control.property(_MARK) == self._mark

    def _shown(self, kind: str, within: Any = None) -> list[Any]:
        self._settle()
        root = within or self._root
        return [part for part in _within(root) if part.inherits(kind) and _shows(part, root)]

    def _settle(self) -> None:
        turns = iter(range(3))
        desktop.wait_while(lambda: next(turns, None) is not None, 0)


def _within(parent: Any) -> Iterator[Any]:
    for child in parent.children():
        if child.inherits("QWidget"):
            yield child
            yield from _within(child)


def _shows(widget: Any, root: Any) -> bool:
    """Qt's own answer stops at the edge of a dialog."""
    return widget.isVisibleTo(root) and (not widget.window().inherits("QDialog") or widget.window().visible)
