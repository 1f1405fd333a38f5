import ast
import pickle
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from graphlib import TopologicalSorter

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fpkit as fp
from fpkit import isac
from tests.support import ROOT, broadcast, gaussian

ARRAYS_ONLY = [
    *("errors", "caching", "linalg", "threads", "tuning", "elementwise"),
    *("sets", "transforms", "program", "steps", "sqp"),
]
LAYERS = [
    *ARRAYS_ONLY,
    *(
        "cvxpy_private",
        "atoms",
        "expressions",
        "reductions",
        "reading",
        "assembly",
        "bounds",
        "conic",
    ),
    *("solver", "symbolic", "checks", "sweeps"),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fpkit"):
            names = [alias.name for alias in node.names]
            yield f"fpkit.{names[0]}" if names == ["tuning"] else node.module, names


def test_imports_run_one_way():
    for path in (ROOT / "fpkit").rglob("*.py"):
        layer = path.relative_to(ROOT / "fpkit").parts[0].removesuffix(".py")
        assert layer not in ARRAYS_ONLY or "cvxpy" not in path.read_text(encoding="utf-8"), path
        for module, names in imports(path):
            if layer == "isac":
                assert module.startswith("fpkit.isac") or set(names) <= set(fp.__all__), path
            elif layer != "__init__":
                assert LAYERS.index(module.split(".")[1]) <= LAYERS.index(layer), (path, module)


def sources():
    for path in (ROOT / "fpkit").rglob("*.py"):
        yield ".".join(path.relative_to(ROOT).with_suffix("").parts), path


def test_no_module_imports_itself_through_others():
    needs = {name: {module for module, _ in imports(path)} for name, path in sources()}
    assert len(list(TopologicalSorter(needs).static_order())) >= len(needs)


def test_no_class_name_is_used_twice():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for _, path in sources())
    classes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert not [name for name, count in counts.items() if count > 1]


def test_importing_needs_nothing_that_cvxpy_has_deprecated():
    code = """
import cvxpy as cp
del cp.conv, cp.NonPos
import fpkit as fp
x = cp.Variable(nonneg=True)
assert abs(fp.solve(cp.Problem(cp.Maximize(x / (1 + x**2)))).value - 0.5) < 1e-9
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_importing_is_light_and_leaves_cvxpy_alone():
    code = """
import sys, cvxpy as cp
x = cp.Variable()
solve = lambda: cp.Problem(cp.Minimize(cp.exp(x) - x)).solve()
before = solve()
import fpkit
assert solve() == before
assert not {"sympy", "matplotlib", "fpkit.isac"} & set(sys.modules)
assert all(getattr(fpkit, name) for name in fpkit.__all__)
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_a_problem_can_be_pickled_before_and_after_a_solve(rng):
    problem, _ = broadcast(gaussian(rng, 3, 2, 4))
    value = fp.solve(pickle.loads(pickle.dumps(problem))).value
    assert problem.solve(method="fp") == value
    assert fp.solve(pickle.loads(pickle.dumps(problem))).value == pytest.approx(value)
    assert pickle.loads(pickle.dumps(fp.solve(problem))).status == "optimal"


def test_threads_give_the_results_of_one_thread(rng):
    channels = gaussian(rng, 6, 3, 2, 4)

    def run(k):
        if k >= 6:
            network = isac.draw_network(k, cells=3, users=20, antennas=64)
            return isac.solve(network, algorithm="conventional", max_iters=5).result.value
        cap = (lambda W: [cp.sum(cp.abs(W)) <= 2]) if k % 2 else lambda W: []
        return fp.solve(broadcast(channels[k], extra=cap)[0], max_iters=10).value

    alone = [run(k) for k in range(8)]
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = [library["num_threads"] for library in threadpool_info()]
        assert list(pool.map(run, range(8))) == pytest.approx(alone, rel=1e-9)
        assert [library["num_threads"] for library in threadpool_info()] == before


def test_the_seed_decides_the_result(rng):
    H = gaussian(rng, 5, 2, 3)
    first, again, other = (fp.solve(broadcast(H)[0], seed=s, starts=2) for s in (1, 1, 2))
    assert np.array_equal(first.history, again.history)
    assert first.history[0] != other.history[0]
