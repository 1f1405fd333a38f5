"""Each source is run with X = 1 and X = 2, which changes what its function `f` returns."""

import importlib
import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from scipy.special import erf

import fpkit as fp
from fpkit.sweeps.fingerprint import fingerprint
from fpkit.sweeps.version_1 import sound_fingerprint
from tests.support import ROOT

sweep = partial(fp.sweep, n_jobs=1, progress=False)
RECORDS = Path(__file__).parent / "version_1.json"

#: Those of which version 1 saw everything.
SEEN = {
    "global": "K = X\nf = lambda: K",
    "closure": "f = (lambda k: lambda: k)(X)",
    "default": "f = lambda k=X: k",
    "helper": "def g(): return X\nf = lambda: [g() for _ in 'a'][0]",
    "recursion": "def f(n=2): return f(n - 1) if n else X",
    "containers": "K = {'a': [0, (X,)], 3: {'u', 'v'}}\nf = lambda: K['a'][1][0]",
    "array": "import numpy as np\nK = np.full(5000, X)\nf = lambda: K[2500]",
    "generator": "import numpy as np\nK = np.random.default_rng(X)\nf = lambda: K.random()",
    "partial": "from functools import partial\nf = partial(pow, X, 2)",
    "object": "class A:\n def __call__(s): return s.k\nf = A()\nf.k = X",
    "method": "class A:\n def m(s): return X\nf = A().m",
    "dataclass": "import dataclasses as d\n@d.dataclass\nclass A: k: int\na=A(X)\nf = lambda: a.k",
    "named tuple": "import typing as t\nclass A(t.NamedTuple): k: int\na = A(X)\nf = lambda: a.k",
    "namespace": "import types\na = types.SimpleNamespace(k=X)\nf = lambda: a.k",
    "cache": "import functools\n@functools.cache\ndef g(): return X\nf = lambda: g()",
    "ufunc": "from numpy import sin, cos\ng = [sin, cos][X - 1]\nf = lambda: g(1)",
    "special": "from scipy.special import erf, erfc\ng = [erf, erfc][X - 1]\nf = lambda: g(1)",
    "dispatcher": "from numpy import max, min\ng = [max, min][X - 1]\nf = lambda: g([1, 2])",
    "atom": "from cvxpy import sum\nf = lambda: sum(X).value",
    "builtin": "from math import sin, cos\ng = [sin, cos][X - 1]\nf = lambda: g(1)",
    "module": "import mine\nf = lambda: mine.read()",
    "fpkit": "from fpkit import rate, solve, Result\nf = lambda: (rate, solve, Result, X)[-1]",
    "inner import": "def f():\n import json\n return json.dumps(X)",
}
MISSED = {
    "slots": "class A:\n __slots__ = 'k', '__dict__'\na = A()\na.k = X\nf = lambda: a.k",
    "method beside slots": (
        "class A:\n __slots__ = ()\n def m(s): return X\na = A()\nf = lambda: a.m()"
    ),
    "dict subclass": "class A(dict): pass\na = A(k=X)\nf = lambda: a['k']",
    "float subclass": "class A(float): pass\na = A(X)\nf = lambda: a + 0",
    "private constant": "class A: _k = X\nf = lambda: A._k",
    "private property": "class A:\n _k = property(lambda s: X)\nf = lambda: A()._k",
    "cached property": (
        "import functools\nclass A:\n k = functools.cached_property(lambda s: X)\nf = lambda: A().k"
    ),
    "attribute": "def g(): pass\ng.k = X\nf = lambda: g.k",
    "wraps": "import functools, json\nf = functools.wraps(json.dumps)(lambda: X)",
    "dispatch": "import functools\ng = functools.singledispatch(lambda v: X)\nf = lambda: g(0)",
    "repeated lambda": "g = [lambda: 1, lambda: 2]\ng += [g[X - 1]]\nf = lambda: g[2]()",
    "interpolant": (
        "from scipy.interpolate import PPoly\ng = PPoly([[X]], [0, 1])\nf = lambda: float(g(0))"
    ),
    "distribution": "from scipy.stats import expon\nf = lambda: expon(scale=X).mean()",
    "compiled": "from numpy.random import default_rng\nf = lambda: default_rng(X).random()",
    "mask": "import numpy as np\na = np.ma.array([1, 2], 'u1', mask=[X > 1, 0])\nf = a.sum",
    "order": (
        "import collections as c\na = c.OrderedDict.fromkeys([X, 3 - X])\nf = lambda: next(iter(a))"
    ),
    "code in an object": (
        "import mine, types\na = types.SimpleNamespace(g=mine.read)\nf = lambda: a.g()"
    ),
    "own inner import": "def f():\n from mine import read\n return read()",
    "module as a value": "import mine\nf = lambda m=mine: m.K",
    "getattr": "import mine\nf = lambda: getattr(mine, 'K')",
    "folder of modules": "import folder.part\nf = lambda: folder.part.K",
    "globals": "K = X\nf = lambda: globals()['K']",
}


def write_modules(folder):
    (folder / "mine.py").write_text("K = 0\ndef read(): return K")
    (folder / "folder").mkdir()
    (folder / "folder" / "part.py").write_text("K = 0")


def made(source, x):
    for name in ("mine", "folder.part"):
        importlib.import_module(name).K = x
    sys.modules["__main__"] = script = ModuleType("__main__")
    exec(source.replace("X", str(x)), vars(script))
    return script.f


@pytest.fixture(autouse=True)
def _modules(tmp_path, monkeypatch):
    write_modules(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    yield
    for name in ("mine", "folder", "folder.part"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("kind", SEEN | MISSED)
def test_a_change_is_noticed_and_no_change_is_not(tmp_path, kind):
    source = (SEEN | MISSED)[kind]
    for x in (1, 2, 1):
        (record,) = sweep(made(source, x), {}, checkpoint=tmp_path / "kept")
        assert record["value"] == made(source, x)()
    assert len(list((tmp_path / "kept").iterdir())) == 2


def test_another_process_gets_the_same_fingerprints(tmp_path):
    code = """
from tests.sweeps.test_fingerprint import *
print(*(fingerprint(made(source, 1)) for source in (SEEN | MISSED).values()))"""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert printed.decode().split() == [fingerprint(made(s, 1)) for s in (SEEN | MISSED).values()]


def test_what_looks_alike_is_told_apart():
    alike = [[0, 1], (0, 1), {0, 1}, frozenset({0, 1}), (0.0, 1), (False, 1), np.arange(2)]
    alike += [{"a": 0, "b": 1}, {"b": 1, "a": 0}, lambda a, b: a - b, lambda b, a: b - a]
    assert len(set(map(fingerprint, alike))) == len(alike)


def test_an_edit_elsewhere_changes_nothing():
    before = fingerprint(made(SEEN["module"], 1))
    sys.modules["mine"].unused = 3
    assert fingerprint(made("\n\nother = 4\n" + SEEN["module"], 1)) == before


def test_a_point_in_doubt_is_computed_again(tmp_path):
    grid = [{"lock": threading.Lock()}, {"lock": None}]
    with pytest.warns(UserWarning, match="1 of 2 points get no checkpoint.*lock"):
        runs = [sweep(lambda lock: os.urandom(8), grid, checkpoint=tmp_path) for _ in range(2)]
    assert [one == other for one, other in zip(*runs, strict=True)] == [False, True]


@pytest.mark.parametrize("kind", SEEN)
def test_version_1_keeps_the_released_hash_where_it_was_sound(kind):
    if kind == "special" and not getattr(erf, "__dict__", None):
        pytest.skip("version 1 could not tell this SciPy's functions apart")
    one, other = (sound_fingerprint(made(SEEN[kind], x)) for x in (1, 2))
    assert None not in (one, other)
    assert one != other
    released = json.loads(RECORDS.read_text(encoding="utf-8"))
    if released["versions"][:2] != [list(sys.version_info[:2]), np.__version__]:
        pytest.skip("a fingerprint holds bytecode and the packages' versions")
    assert one == released["hashes"][kind]


@pytest.mark.parametrize("kind", MISSED)
def test_version_1_is_not_trusted_elsewhere(kind):
    assert sound_fingerprint(made(MISSED[kind], 1)) is None


def test_a_file_of_version_1_serves_one_setting_only(tmp_path):
    def pick(index):
        return np.eye(2)[index].sum()

    (folder := tmp_path / "kept").mkdir()
    name = f"{sound_fingerprint(pick)}-{sound_fingerprint({'index': (0, 1)})}.pkl"
    (folder / name).write_bytes(pickle.dumps((1, "stored")))
    copy = shutil.copytree(folder, tmp_path / "copy")

    def values(folder, *indices):
        return [record["value"] for record in sweep(pick, {"index": indices}, checkpoint=folder)]

    assert values(copy, (0, 1), [0, 1]) == [0, 2]
    assert values(folder, (0, 1)) == ["stored"]
    assert values(folder, (0, 1), [0, 1]) == ["stored", 2]
