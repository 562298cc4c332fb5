"""Slicer's `qt` module over real Qt widgets. It refuses what PythonQt would refuse.

It does not model who owns an object, which overload is chosen, or which methods PythonQt leaves unwrapped.
"""

import enum
import inspect
import os
from importlib import import_module

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
BINDING = os.environ.get("ATLASCORE_TEST_QT", "PyQt5")
QtCore, QtGui, QtWidgets, QtTest = (import_module(f"{BINDING}.Qt{name}") for name in ("Core", "Gui", "Widgets", "Test"))
application = QtWidgets.QApplication.instance() or QtWidgets.QApplication([])

callback_errors = []
"""PythonQt only prints what a callback raises. Tests fail on it."""
replaced = {"Qt.qVersion": QtCore.qVersion}
"""Static functions by "Class.name": one that PythonQt adds, and those that would wait for a person or reach outside."""


class Constant(int):
    """An enum's value, which is a plain integer to PythonQt."""

    def __new__(cls, real):
        constant = super().__new__(cls, real.value if isinstance(real, enum.Enum) else int(real))
        constant._real = real
        return constant

    def __or__(self, other):
        return Constant(self._real | other._real) if other else self


class Class:
    def __init__(self, real):
        self._real = real

    def __call__(self, *arguments):
        return Instance(self._real(*map(unwrap, arguments)))

    def __getattr__(self, name):
        value = replaced.get(f"{self._real.__name__}.{name}") or getattr(self._real, name)
        if isinstance(value, type):
            raise AttributeError(f"{name} is an enum's own name: write its values directly on the class")
        return _method(value) if callable(value) else Constant(value)


class Instance:
    def __init__(self, real):
        object.__setattr__(self, "_real", real)

    def _property(self, name):
        meta = self._real.metaObject() if isinstance(self._real, QtCore.QObject) else None
        return meta.property(meta.indexOfProperty(name)) if meta and meta.indexOfProperty(name) >= 0 else None

    def __getattr__(self, name):
        if self._property(name):
            return wrap(self._real.property(name))
        value = getattr(self._real, name)
        if type(value).__name__ in ("pyqtBoundSignal", "SignalInstance"):
            raise AttributeError(f"connect {name} by its full signature, which means the same on Qt 5 and Qt 6")
        return _method(value)

    def __setattr__(self, name, value):
        found = self._property(name)
        if not (found and found.isWritable() and self._real.setProperty(name, unwrap(value))):
            raise AttributeError(f"{type(self._real).__name__} has no property {name} that takes {value!r}")

    def connect(self, signature, callback):
        if self._real.metaObject().indexOfSignal(signature) < 0:
            raise AttributeError(f"{type(self._real).__name__} has no signal {signature}")
        name, _, kinds = signature[:-1].partition("(")
        count = len(kinds.split(",")) if kinds else 0
        if (inspect.isfunction(callback) or inspect.ismethod(callback)) and not inspect.getfullargspec(
            callback
        ).varargs:
            count = min(count, len(inspect.signature(callback).parameters))

        def receive(*arguments):
            try:
                callback(*map(wrap, arguments[:count]))
            except Exception as error:
                callback_errors.append(error)

        getattr(self._real, name).connect(receive)
        return True


def wrap(value):
    if isinstance(value, list | tuple):
        return tuple(map(wrap, value))
    if not type(value).__module__.startswith(BINDING):
        return value
    return Constant(value) if isinstance(value, int | enum.Enum) else Instance(value)


def unwrap(value):
    if isinstance(value, os.PathLike):
        raise TypeError(f"PythonQt does not take a path object: {value}")
    if isinstance(value, list | tuple):
        return list(map(unwrap, value))
    return value._real if isinstance(value, Instance | Constant) else value


def _method(function):
    return lambda *arguments: wrap(function(*map(unwrap, arguments)))


class Module:
    def __getattr__(self, name):
        for module in (QtCore, QtGui, QtWidgets):
            if name.startswith("Q") and hasattr(module, name):
                return Class(getattr(module, name))
        raise AttributeError(name)


qt = Module()
