"""Someone at the mouse and keyboard, who knows the panels only by the words on them."""

import time

from tests.slicer import application, pythonqt
from tests.slicer.pythonqt import QtCore, QtTest, QtWidgets, qt

QTest, Qt = QtTest.QTest, QtCore.Qt
PATIENCE_SECONDS = 1800  # The first run compiles atlascore's kernels.


class User:
    def __init__(self, data_folder):
        import AtlasCore

        self.opened, self.answers = [], []
        pythonqt.replaced.update(
            {
                "QStandardPaths.writableLocation": lambda _: str(data_folder),
                "QDesktopServices.openUrl": lambda url: self.opened.append(url.toLocalFile()),
            }
        )
        for name in ("getExistingDirectory", "getOpenFileName", "getSaveFileName"):
            pythonqt.replaced[f"QFileDialog.{name}"] = lambda *_: str(self.answers.pop(0))
        parent = qt.QWidget()
        qt.QVBoxLayout(parent)
        self.module = application.widgets["AtlasCore"] = AtlasCore.AtlasCoreWidget(parent)
        self.module.setup()
        self.session, self.root = self.module.logic.session, pythonqt.unwrap(parent)
        self.root.resize(500, 700)
        self.root.show()
        self.module.enter()

    def leave(self):
        self.module.cleanup()
        self.root.close()
        application.slicer.mrmlScene.Clear()

    def settle(self):
        for _ in range(3):
            pythonqt.application.processEvents()
        if pythonqt.callback_errors:
            raise pythonqt.callback_errors.pop()

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            assert time.monotonic() < deadline, self.session.jobs.message
            self.settle()
            time.sleep(0.02)
        self.settle()

    def answer(self, text):
        """Wait for the question, and give its words."""
        self.wait_until(lambda: self.session.jobs.question or not self.session.jobs.busy)
        asked = self.reads()
        self.click(text)
        return asked

    def wait(self, ending="done"):
        self.wait_until(lambda: not self.session.jobs.busy or self.session.jobs.question)
        assert self.session.jobs.ending == ending, self.session.jobs.message

    def visible(self, kind, within=None):
        self.settle()
        return [widget for widget in (within or self.root).findChildren(kind) if widget.isVisible()]

    def reads(self):
        texts = [label.text() for label in self.visible(QtWidgets.QLabel)]
        return "\n".join(texts + [box.toPlainText() for box in self.visible(QtWidgets.QPlainTextEdit)])

    def button(self, text, within=None):
        (button,) = (button for button in self.visible(QtWidgets.QAbstractButton, within) if button.text() == text)
        return button

    def click(self, text, *, answer=None, within=None):
        button = self.button(text, within)
        assert button.isEnabled(), text
        self.answers += [] if answer is None else [answer]
        QTest.mouseClick(button, Qt.LeftButton, Qt.NoModifier, QtCore.QPoint(8, button.height() // 2))
        self.settle()

    def menu(self, text, entry, *, answer=None):
        button = self.button(text)
        button.menu().aboutToShow.emit()
        (action,) = (action for action in button.menu().actions() if entry in action.text())
        assert button.isEnabled()
        assert action.isEnabled()
        self.answers += [] if answer is None else [answer]
        action.trigger()
        self.settle()

    def pick(self, *words):
        """In the open dialog, choose the entries that hold any of `words`."""
        (dialog,) = self.visible(QtWidgets.QDialog)
        listing = dialog.findChild(QtWidgets.QListWidget)
        for item in map(listing.item, range(listing.count())):
            if any(word in item.text() for word in words):
                item.setSelected(True)
        self.click("OK", within=dialog)

    def tab(self, title):
        (tabs,) = self.visible(QtWidgets.QTabBar)
        index = [tabs.tabText(n) for n in range(tabs.count())].index(title)
        QTest.mouseClick(tabs, Qt.LeftButton, Qt.NoModifier, tabs.tabRect(index).center())
        self.settle()

    def field(self, title, kind):
        (field,) = (widget for widget in self.visible(QtWidgets.QWidget) if widget.accessibleName() == title)
        assert field.isEnabled()
        return field if isinstance(field, kind) else field.findChild(kind)

    def choose(self, title, option):
        box = self.field(title, QtWidgets.QComboBox)
        index = max(box.findText(option), box.findText(f"({option})", Qt.MatchEndsWith))
        assert index >= 0, [box.itemText(n) for n in range(box.count())]
        box.setCurrentIndex(index)
        self.settle()

    def chosen(self, title):
        return self.field(title, QtWidgets.QComboBox).currentText()

    def type(self, title, text):
        edit = self.field(title, QtWidgets.QLineEdit)
        edit.selectAll()
        QTest.keyClick(edit, Qt.Key_Delete)
        QTest.keyClicks(edit, str(text))
        self.settle()

    def rows(self):
        (table,) = self.visible(QtWidgets.QTableWidget)
        columns = [n for n in range(table.columnCount()) if not table.isColumnHidden(n)]
        return [[table.item(row, n).text() for n in columns] for row in range(table.rowCount())]

    def click_row(self, first_cell):
        (table,) = self.visible(QtWidgets.QTableWidget)
        item = table.item([row[0] for row in self.rows()].index(first_cell), 0)
        table.scrollToItem(item)
        QTest.mouseClick(table.viewport(), Qt.LeftButton, Qt.NoModifier, table.visualItemRect(item).center())
        self.settle()
        return item
