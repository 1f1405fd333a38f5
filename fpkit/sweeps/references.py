"""What a function reads from outside itself, and whether that is the user's own or installed."""

import dis
import importlib
import importlib.metadata
import importlib.util
import random
import site
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, reduce
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

_LIBRARIES = [
    Path(folder).resolve()
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        str(Path(__file__).parents[1]),
    )
]


class Reference(NamedTuple):
    """A value that code reads as `path`, such as "config.GAIN", and the module that holds it."""

    path: str
    value: Any
    module: str | None


def global_generator(package: str) -> object:
    """The random generator behind the functions of "numpy.random" or "random"."""
    return sys.modules[package].random.__self__


#: Each process has its own, and SciPy's distributions hold NumPy's. They go by name, not by state.
GLOBAL_GENERATORS = {id(global_generator(m.__name__)): m.__name__ for m in (random, np.random)}


def is_installed(module: str | None) -> bool:
    """Whether a module belongs to Python, to fpkit or to a package in site-packages."""
    if not module or module == "__main__":
        return False
    package = module.partition(".")[0]
    loaded = sys.modules.get(package)
    spec = getattr(loaded, "__spec__", None) if loaded else importlib.util.find_spec(package)
    if spec is None or spec.origin in ("built-in", "frozen"):
        return spec is not None
    places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
    return bool(places) and all(map(_is_in_library, places))


@cache
def _is_in_library(place: str) -> bool:
    return any(map(Path(place).resolve().is_relative_to, _LIBRARIES))


def is_own_module(item: object) -> bool:
    return isinstance(item, ModuleType) and not is_installed(item.__name__)


#: What fingerprints hold in the place of fpkit's version, so that checkpoints outlive an upgrade.
OWN_VERSION = "0.1.0"


@cache
def version(module: str) -> str:
    """The version of an installed module's package, which need not have been imported."""
    package = module.partition(".")[0]
    if package == "fpkit":
        return OWN_VERSION
    if package in sys.stdlib_module_names:
        return f"{sys.version_info.major}.{sys.version_info.minor}"
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # it is distributed under another name
        return " ".join(map(importlib.metadata.version, sorted(_distributions().get(package, ()))))


_distributions = cache(importlib.metadata.packages_distributions)


def is_published(item: object) -> bool:
    """Whether an installed module holds this very function or class under its name."""
    module, name = getattr(item, "__module__", None), getattr(item, "__qualname__", "")
    if not isinstance(name, str) or not is_installed(module):
        return False
    if isinstance(item, FunctionType):
        if not is_installed(item.__globals__.get("__name__")):
            return False
        if item.__globals__.get(item.__code__.co_name) is item:  # whatever name it was given
            return True
    holder: object = sys.modules.get(str(module))
    return reduce(lambda found, part: getattr(found, part, None), name.split("."), holder) is item


def computes_names(function: FunctionType) -> bool:
    """Whether it may read globals that its code does not name."""
    return any(path[0] in ("globals", "eval", "exec") for path in _global_paths(function.__code__))


def public(namespace: dict[str, Any]) -> list[Reference]:
    """All that a module holds, but for Python's own entries."""
    names = sorted(name for name in namespace if not name.startswith("__"))
    return [Reference(name, namespace[name], namespace.get("__name__")) for name in names]


def globals_read(function: FunctionType) -> list[Reference]:
    """The globals that it uses. Attributes are followed through the user's own modules."""
    namespace = function.__globals__
    if computes_names(function):
        return public(namespace)
    found = {}
    for path, *attributes in _global_paths(function.__code__):
        if path not in namespace:
            continue
        value, module = namespace[path], namespace.get("__name__")
        for name in attributes:
            if not is_own_module(value) or name not in vars(value):
                break
            path, value, module = f"{path}.{name}", vars(value)[name], value.__name__
        found[path] = Reference(path, value, module)
    return list(found.values())


def imports(function: FunctionType) -> Iterator[ModuleType | tuple[str, str]]:
    """What its body imports: the user's own modules, and the names and versions of the others."""
    for code in _nested(function.__code__):
        if {"__import__", "import_module"} & set(code.co_names):
            raise ImportError(f"{function.__qualname__} imports a module by a computed name")
        steps = _instructions(code)
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname != "IMPORT_NAME":
                continue
            if not level.argval and is_installed(step.argval):
                yield step.argval, version(step.argval)
            else:
                yield __import__(
                    step.argval, function.__globals__, {}, members.argval, level.argval
                )


def _global_paths(code: CodeType) -> Iterator[list[str]]:
    """Each use of a global, with the attributes that follow it: ["np", "linalg", "norm"]."""
    for part in _nested(code):
        path: list[str] = []
        for step in _instructions(part):
            if path and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                path.append(step.argval)
                continue
            if path:
                yield path
            path = [step.argval] if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") else []


def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
