"""A hash of a function that changes whenever its results might."""

import functools
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import joblib

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprint(item: Any) -> str:
    """For a function: its code, defaults and closure, and the globals that it uses, in turn.

    Installed packages count by name and version. Files that the function reads do not count.
    """
    return joblib.hash(_described(item, set()))


def _described(item: Any, seen: set[int]) -> Any:
    if isinstance(item, CodeType):
        return item.co_code, item.co_names, _described(item.co_consts, seen)
    if type(item) in (list, tuple):
        return [_described(part, seen) for part in item]
    if type(item) in (set, frozenset):
        return sorted(map(fingerprint, item))
    if type(item) is dict:
        return sorted((repr(key), joblib.hash(_described(v, seen))) for key, v in item.items())
    if isinstance(item, functools.partial):
        return _described((item.func, item.args, item.keywords), seen)
    if isinstance(item, MethodType):
        return _described((item.__func__, item.__self__), seen)
    if isinstance(item, staticmethod | classmethod | property):
        return _described(getattr(item, "__func__", None) or getattr(item, "fget", None), seen)
    if isinstance(item, ModuleType | FunctionType | type):
        return _definition(item, seen)
    if hasattr(item, "__dict__") and (callable(item) or not _is_installed(type(item))):
        return _described((type(item), vars(item)), seen)
    try:
        return joblib.hash(item)
    except Exception:  # whatever cannot be pickled in the usual way
        return joblib.hash(cloudpickle.dumps(item))


def _definition(item: Any, seen: set[int]) -> Any:
    name = getattr(item, "__qualname__", item.__name__)
    closure = [cell.cell_contents for cell in getattr(item, "__closure__", None) or ()]
    if id(item) in seen:
        return name
    seen.add(id(item))
    if isinstance(item, ModuleType) or _is_installed(item):
        package = sys.modules.get(_module(item).partition(".")[0])
        return _module(item), name, getattr(package, "__version__", None), _described(closure, seen)
    if isinstance(item, type):
        members = {k: v for k, v in vars(item).items() if callable(v) or not k.startswith("_")}
        return name, _described((item.__bases__, members), seen)
    names = set(_names(item.__code__))
    used = {key: value for key, value in item.__globals__.items() if key in names}
    for key, module in list(used.items()):
        if isinstance(module, ModuleType) and not _is_installed(module):
            used |= {f"{key}.{k}": value for k, value in vars(module).items() if k in names}
    parts = item.__code__, item.__defaults__, item.__kwdefaults__, closure, used
    return name, _described(parts, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _module(item: Any) -> str:
    return item.__name__ if isinstance(item, ModuleType) else item.__module__ or ""


def _is_installed(item: Any) -> bool:
    name = _module(item)
    if name == "__main__" or name not in sys.modules:
        return False
    path = getattr(sys.modules[name], "__file__", None)
    return path is None or path.startswith(_INSTALLED) or name.partition(".")[0] == "fpkit"
