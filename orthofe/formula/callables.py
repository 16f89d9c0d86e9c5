"""The user's own functions and objects, kept so that saving a model never fails on them."""

import pickle
import sys
import uuid
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any
from weakref import WeakValueDictionary

from orthofe.errors import OrthoError

# Lets a result saved and opened in one process find a local function, which pickle cannot store.
_ALIVE: WeakValueDictionary[str, Any] = WeakValueDictionary()
_ABSENT = sentinel("_ABSENT")


def function_name(function: Any, role: str) -> str:
    """Return a name under which a script can define a function again; a lambda has none."""
    names = [getattr(function, "__name__", "")]
    names += [name for name, value in vars(sys.modules["__main__"]).items() if value is function]
    return next((name for name in names if name.isidentifier()), f"{role}_function")


class Borrowed:
    """An object from the user's code, which after loading is looked for only when needed."""

    def __init__(self, name: str, value: Any) -> None:
        self.name, self._value = name, value
        self._record: dict[str, Any] = {}

    @property
    def is_module(self) -> bool:
        """Whether the object is a module, such as NumPy."""
        return bool(self._record.get("module")) or isinstance(self._value, ModuleType)

    def get(self) -> Any:
        """Return the object, or raise saying how to make it available."""
        if self._record:
            self._value = self._find()
            self._record = {}
        return self._value

    def _find(self) -> Any:
        record = self._record
        if record["module"]:
            return import_module(record["module"])
        found = _ALIVE.get(record["token"], _ABSENT)
        if found is _ABSENT and record["pickle"]:
            with suppress(AttributeError, ImportError):
                found = pickle.loads(record["pickle"])
        name = self.name if self.name.isidentifier() else "model_function"
        if found is _ABSENT:
            found = getattr(sys.modules["__main__"], name, _ABSENT)
        if found is _ABSENT:
            raise OrthoError(
                f"This needs {name!r}, which could not be saved with the model. Define it "
                "again, under that name, at the top level of the running script."
            )
        return found

    def state(self) -> dict[str, Any]:
        """Return plain data from which `restore` can look for the object."""
        if self._record:
            return self._record
        value = self._value
        record = {"name": self.name, "token": uuid.uuid4().hex, "module": None, "pickle": None}
        if isinstance(value, ModuleType):
            return {**record, "module": value.__name__}
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            return {**record, "pickle": pickle.dumps(value)}
        with suppress(TypeError):
            _ALIVE[str(record["token"])] = value
        return record

    @classmethod
    def restore(cls, record: dict[str, Any]) -> Borrowed:
        """Undo `state`."""
        borrowed = cls(record["name"], None)
        borrowed._record = record
        return borrowed
