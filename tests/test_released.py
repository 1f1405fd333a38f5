"""What programs and files made with a release may rely on. `released/` holds its records."""

import inspect
import json
import secrets
import shutil
import sys
from pkgutil import resolve_name

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit.isac import command
from tests.support import ROOT, broadcast, gaussian

RECORDS = ROOT / "tests" / "released"
INTERFACE = json.loads((RECORDS / "interface.json").read_text(encoding="utf-8"))


def parameters(function):
    """[name, kind, default] of each parameter."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(kind):
    fields = getattr(kind, "__dataclass_fields__", ())
    return sorted({*fields, *dir(kind)})


def assert_accepts_old_calls(function, released):
    present = parameters(function)
    positional = [entry for entry in released if entry[1].startswith("POSITIONAL")]
    assert present[: len(positional)] == positional
    assert all(entry in present for entry in released)
    assert all(entry in released or entry[2] or entry[1].startswith("VAR") for entry in present)


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_a_released_name_keeps_its_interface(name):
    item, released = resolve_name(name), INTERFACE["names"][name]
    module, _, last = name.rpartition(".")
    assert last in getattr(sys.modules[module], "__all__", [last])
    if "parameters" in released:
        assert_accepts_old_calls(item, released["parameters"])
    if "bases" in released:
        assert set(released["bases"]) <= {base.__name__ for base in item.__mro__}
        assert set(released["members"]) <= set(members(item))
    for method, expected in released.get("methods", {}).items():
        assert_accepts_old_calls(getattr(item, method), expected)


def test_a_released_name_keeps_the_module_that_checkpoints_and_pickles_know_it_by():
    released = json.loads((RECORDS / "modules.json").read_text(encoding="utf-8"))
    assert {name: resolve_name(name).__module__ for name in released} == released


@pytest.mark.parametrize(
    ("option", "value"),
    [(option, value) for option, values in INTERFACE["options"].items() for value in values],
)
def test_a_released_option_value_still_solves(rng, option, value):
    H = gaussian(rng, 2, 1, 3)
    capped = value == "multipliers"
    problem, _ = broadcast(H, extra=lambda W: [cp.sum_squares(H[0] @ W) <= 50] * capped)
    result = fp.solve(problem, **{option: value}, max_iters=5000)
    assert result.value == pytest.approx(fp.solve(broadcast(H)[0]).value, rel=1e-4)
    assert option != "step" or value in ("auto", result.plan.step)


@pytest.mark.parametrize("transform", INTERFACE["transforms"])
def test_a_released_transform_still_touches(rng, transform):
    problem, W = broadcast(gaussian(rng, 2, 1, 3))
    W.value = gaussian(rng, *W.shape)
    assert fp.surrogate(problem, transform).expression.value == pytest.approx(
        problem.objective.value
    )


def test_the_command_keeps_its_flags_and_their_abbreviations():
    parser = command.parser()
    for flag, (destination, default, argument) in INTERFACE["flags"].items():
        assert parser.get_default(destination) == default
        for spelling in [flag, *INTERFACE["abbreviations"][flag]]:
            given = getattr(parser.parse_args([spelling, *argument]), destination)
            assert given == getattr(parser.parse_args([flag, *argument]), destination) != default


def test_the_command_keeps_its_json_keys(capsys):
    assert command.main(["--cells", "1", "--users", "2", "--antennas", "2", "--json"]) == 0
    assert set(INTERFACE["json"]) <= set(json.loads(capsys.readouterr().out))


def salted(gain, seed):
    return {"mean": gain * np.random.default_rng(seed).normal(), "salt": secrets.token_hex(4)}


def stored_sweeps(folder):
    """Their results are random, so only a checkpoint can give the recorded ones."""
    options = {"n_jobs": 1, "checkpoint": folder, "progress": False}
    return {
        "installed": fp.sweep(secrets.token_hex, {"nbytes": [4, 8]}, **options),
        "own": fp.sweep(salted, {"gain": [0.5, 2]}, seeds=2, **options),
    }


@pytest.mark.parametrize("function", ["installed", "own"])
@pytest.mark.parametrize("version", INTERFACE["sweeps"])
def test_a_released_checkpoint_is_found(tmp_path, version, function):
    if function == "own" and (sys.version_info[:2], np.__version__) != (
        (3, 11),
        INTERFACE["numpy"],
    ):
        pytest.skip("a function's fingerprint holds its bytecode and its packages' versions")
    folder = shutil.copytree(RECORDS / f"checkpoint_{version}", tmp_path / "points")
    assert stored_sweeps(folder)[function] == INTERFACE["sweeps"][version][function]
