"""Storing featurisers and readers as JSON, and finding their classes again."""

import json
from collections.abc import Iterable
from importlib import import_module
from typing import Any

from isi_lightning.errors import InputError


def class_path(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def find_class(path: str, base: type, known: Iterable[type] = ()) -> Any:
    """The class at ``path``, which must derive from ``base``. It is not instantiated."""
    kind: Any = next((kind for kind in known if class_path(kind) == path), None)
    if kind is None:
        module, _, name = path.rpartition(".")
        try:
            # Importing a package's __main__ would run it.
            if module.endswith(".__main__"):
                raise ImportError("it is a program")
            kind = getattr(import_module(module), name)
        except (ImportError, AttributeError, ValueError, TypeError) as error:
            raise InputError(f"the {base.__name__} {path} cannot be imported: {error}") from None
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"{path} is not a subclass of {class_path(base)}")
    return kind


def dump(plugin: object) -> dict[str, Any]:
    """A plugin's class and its public attributes."""
    path = class_path(type(plugin))
    public = {name: value for name, value in vars(plugin).items() if not name.startswith("_")}
    try:
        return {"class_path": path, "attributes": json.loads(json.dumps(public))}
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{path} is stored in the run, so its attributes must be JSON (lists, not arrays): "
            f"{error}"
        ) from None


def restore(stored: dict[str, Any], base: type, known: Iterable[type] = ()) -> Any:
    plugin = object.__new__(find_class(stored["class_path"], base, known))
    vars(plugin).update(stored["attributes"])
    return plugin
