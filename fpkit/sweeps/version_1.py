"""The fingerprint that names checkpoints of version 1, with a check of where it can be trusted.

The hashes must stay as they are, down to the last bit. Wherever they pass over something that a
result can depend on, `_require` ends the walk, and the point is computed again.
"""

import functools
import sys
import sysconfig
from collections import OrderedDict
from collections.abc import Iterator
from enum import Enum
from numbers import Number
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import cloudpickle
import joblib
import numpy as np

from fpkit.sweeps import references
from fpkit.sweeps.fingerprint import Hasher, is_compiled

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
#: Where fpkit's functions and results were defined, since that is part of their hash.
_HOMES = {
    name: f"fpkit.{module}"
    for module, names in {
        "atoms": "gram rate ratio",
        "checks.cross_check": "cross_check",
        "checks.report": "Report",
        "checks.surrogate": "Surrogate surrogate",
        "checks.verify": "verify verify_bound",
        "solver.api": "is_fp solve",
        "solver.result": "Plan Progress Result",
        "sweeps.sweep": "sweep",
        "symbolic.derivation": "Derivation",
        "symbolic.explain": "explain",
        "symbolic.from_sympy": "from_sympy",
    }.items()
    for name in names.split()
}

#: The functions, classes and modules met so far, and their names, by id.
Seen = dict[int, str]


def sound_fingerprint(item: object) -> str | None:
    """The hash of version 1, or None if it does not see all that matters in the item."""
    try:
        return _fingerprint(item)
    except Exception:  # it is unsound; or it fails, and so no checkpoint was written
        return None


def _require(sound: object) -> None:
    if not sound:
        raise LookupError("version 1 did not see all of this")


def _fingerprint(item: object) -> str:
    return str(joblib.hash(_described(item, {})))


def _described(item: Any, seen: Seen) -> object:
    if isinstance(item, CodeType):
        return item.co_code, item.co_names, _described(item.co_consts, seen)
    if type(item) in (list, tuple):
        return [_described(part, seen) for part in item]
    if type(item) in (set, frozenset):
        return sorted(map(_fingerprint, item))
    if type(item) is dict:
        _require(all(map(_repr_is_whole, item)))
        return sorted((repr(key), joblib.hash(_described(v, seen))) for key, v in item.items())
    if isinstance(item, functools.partial):
        _require(type(item) is functools.partial)
        return _described((item.func, item.args, item.keywords), seen)
    if isinstance(item, MethodType):
        return _described((item.__func__, item.__self__), seen)
    if isinstance(item, staticmethod | classmethod | property):
        _require(not getattr(item, "fset", None) and not getattr(item, "fdel", None))
        return _described(getattr(item, "__func__", None) or getattr(item, "fget", None), seen)
    if isinstance(item, ModuleType | FunctionType | type):
        _require(not references.is_own_module(item))
        return _definition(item, seen)
    if isinstance(item, _UsedModule):
        return _definition(item.module, seen)
    if hasattr(item, "__dict__") and (callable(item) or not _is_installed(type(item))):
        _require(_vars_are_whole(item))
        return _described((type(item), vars(item)), seen)
    return _pickled(item, seen)


class _UsedModule:
    """A module among a function's globals, whose attributes in use are described beside it."""

    def __init__(self, module: ModuleType) -> None:
        self.module = module


def _definition(item: Any, seen: Seen) -> object:
    name = getattr(item, "__qualname__", item.__name__)
    closure = [cell.cell_contents for cell in getattr(item, "__closure__", None) or ()]
    if id(item) in seen:
        _require(list(seen.values()).count(name) == 1)
        return name
    seen[id(item)] = name
    if isinstance(item, ModuleType) or _is_installed(item):
        _require(isinstance(item, ModuleType) or _name_is_whole(item))
        module = _module(item)
        package = sys.modules.get(module.partition(".")[0])
        if module.startswith("fpkit.") and not module.startswith("fpkit.isac"):
            module = _HOMES.get(name.partition(".")[0], module)
            closure = [] if references.is_published(item) else closure  # none had a decorator
        is_own = module.partition(".")[0] == "fpkit"
        version = references.OWN_VERSION if is_own else getattr(package, "__version__", None)
        return module, name, version, _described(closure, seen)
    if isinstance(item, type):
        members = {k: v for k, v in vars(item).items() if callable(v) or not k.startswith("_")}
        _require(all(k.endswith("_") or k == "_abc_impl" for k in vars(item).keys() - members))
        _require(references.is_published(type(item)))
        return name, _described((item.__bases__, members), seen)
    parts = item.__code__, item.__defaults__, item.__kwdefaults__, closure, _used(item)
    return name, _described(parts, seen)


def _used(function: FunctionType) -> dict[str, object]:
    names = set(_names(function.__code__))
    used = {key: value for key, value in function.__globals__.items() if key in names}
    for key, module in list(used.items()):
        if isinstance(module, ModuleType) and not _is_installed(module):
            used |= {f"{key}.{k}": value for k, value in vars(module).items() if k in names}
    for path, value, _ in references.globals_read(function):
        _require(path in used and not references.is_own_module(value))
    _require(not any(map(references.is_own_module, references.imports(function))))
    _require(vars(function).keys() <= {"__wrapped__", "__isabstractmethod__"})
    return {k: _UsedModule(v) if isinstance(v, ModuleType) else v for k, v in used.items()}


def _pickled(item: object, seen: Seen) -> str:
    """joblib takes the user's code by name; cloudpickle does so unless it is in the main script."""
    (audit := _Audit()).hash(item)
    own = [part for part in audit.own if id(part) not in seen]
    try:
        found, missed = joblib.hash(item), own or audit.loses_state
    except Exception:
        found = joblib.hash(cloudpickle.dumps(item))
        missed = any(_module(part) != "__main__" for part in own)
    _require(not missed)
    return str(found)


class _Audit(Hasher):
    """Looks for what joblib's own hash loses: an array's mask, or the order of an OrderedDict."""

    loses_state = False

    def save(self, item: Any) -> None:
        if isinstance(item, np.ndarray) and type(item) not in (np.matrix, np.memmap):
            self.loses_state |= bool(getattr(item, "__dict__", None))
        self.loses_state |= isinstance(item, OrderedDict) and len(item) > 1
        if references.is_published(item) or not _is_bare_record(item):
            super().save(item)


def _is_bare_record(kind: object) -> bool:
    """Whether it is a class of fields alone, such as a named tuple, with no code or constants."""

    def is_given(name: str, member: object) -> bool:
        fields = getattr(kind, "_fields", ())
        if fields and name in ("_fields", "_field_defaults", "_make", *fields):
            return True
        if isinstance(member, FunctionType):
            code = getattr(member, "__wrapped__", member).__code__
            return "__create_fn__" in code.co_qualname or code.co_filename.startswith(_INSTALLED)
        return name.startswith("__") or isinstance(member, MemberDescriptorType)

    return (
        isinstance(kind, type)
        and all(map(references.is_published, kind.__bases__))
        and all(is_given(*member) for member in vars(kind).items())
    )


def _repr_is_whole(key: object) -> bool:
    if type(key) is tuple:
        return all(map(_repr_is_whole, key))
    return key is None or isinstance(key, str | bytes | Number | np.generic | Enum)


class _Plain:
    """A class whose instances keep everything in their `__dict__`."""


def _vars_are_whole(item: Any) -> bool:
    """False if it keeps something in slots, or in a base that is written in C."""
    kind = type(item)
    if is_compiled(kind):  # a ufunc or a cached function, whose `__dict__` may say which it is
        return any(map(vars(item).get, ("__wrapped__", "__doc__"))) or references.is_published(item)
    members = [member for base in kind.__mro__ for member in vars(base).values()]
    return isinstance(item, Enum) or (
        (kind.__basicsize__, kind.__itemsize__) <= (_Plain.__basicsize__, 0)
        and not any(isinstance(member, MemberDescriptorType) for member in members)
    )


def _name_is_whole(item: Any) -> bool:
    """False for the user's code under a library's name, which `functools.wraps` can give it."""
    if references.is_published(item):
        return True
    if isinstance(item, type):
        return is_compiled(item)
    module, name = item.__globals__.get("__name__"), item.__qualname__
    varies = "<locals>" in name and (item.__defaults__ or item.__kwdefaults__)
    is_unnamed = name.endswith("<lambda>") and module != "functools"
    return references.is_installed(module) and not varies and not is_unnamed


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
