import io
import itertools
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

import fpkit as fp
from fpkit import isac
from fpkit.isac.files import arrays
from tests.support import ROOT, case, gaussian


def clean(rng, L=2, K=3, M=2, Nt=4, d=1):
    def exact(*shape):  # in single precision too
        return gaussian(rng, *shape).astype(np.complex64).astype(complex)

    scalars = {"xi": 0.5, "power": 1 + np.arange(L), "noise": 0.25, "radar_noise": 1, "frames": 30}
    arrays = {"H": exact(L, K, L, M, Nt), "G": exact(L, L, 3, Nt), "W0": exact(L, K, Nt, d)}
    return (
        arrays
        | scalars
        | {"theta": np.arange(L) / 4, "beta": 2**-9, "omega": 1 + np.arange(L * K).reshape(L, K)}
    )


def as_matlab(value):
    array = np.atleast_2d(np.asarray(value) * 1.0)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def as_cells(array, depth):
    cells = np.empty(array.shape[:depth], object)
    for index in np.ndindex(cells.shape):
        cells[index] = as_matlab(array[index])
    return cells


def nested_cells(array, depth):
    cells = np.empty(len(array), object)
    for k, part in enumerate(array):
        cells[k] = as_matlab(part) if depth == 1 else nested_cells(part, depth - 1)
    return cells


def save_v73(path, values):
    numbers = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:

        def store(name, value):
            if isinstance(value, dict):
                group = file.create_group(name)
                for field, part in value.items():
                    store(f"{name}/{field}", part)
                return group
            value = np.atleast_2d(value)
            while value.ndim > 2 and value.shape[-1] == 1:
                value = value[..., 0]
            if value.dtype == object:
                refs = [store(f"#refs#/{next(numbers)}", item).ref for item in value.flat]
                value = np.array(refs, h5py.ref_dtype).reshape(value.shape)
            elif value.dtype.kind == "c":
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            return file.create_dataset(name, data=value.T, dtype=value.dtype)

        for key, value in values.items():
            store(key, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


DEPTHS = {"H": 3, "G": 2, "W0": 2}
HABITS = {
    "plain": lambda key, value: as_matlab(value),
    "columns": lambda key, value: as_matlab(value).T if np.ndim(value) == 1 else as_matlab(value),
    "single": lambda key, value: (a := as_matlab(value)).astype(
        "F" if a.dtype.kind == "c" else "f"
    ),
    "cells": lambda key, value: as_cells(a := np.atleast_1d(value), DEPTHS.get(key, a.ndim)),
    "nested": lambda key, value: (
        nested_cells(value, DEPTHS[key]) if key in DEPTHS else as_matlab(value)
    ),
}


@pytest.mark.filterwarnings("ignore:.*is ambiguous")
@pytest.mark.parametrize("sizes", [{}, {"L": 1}, {"K": 1}, {"M": 1, "Nt": 1}, {"L": 1, "K": 1}])
@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("save", [lambda *a: scipy.io.savemat(*a, do_compression=True), save_v73])
def test_matlab_files_read_like_a_clean_one(rng, tmp_path, save, habit, sizes):
    values = clean(rng, **sizes)
    np.savez(tmp_path / "clean.npz", **values)
    save(
        tmp_path / "real.mat",
        {k: HABITS[habit](k, v) for k, v in values.items()} | {"ans": np.eye(3)},
    )
    one, other = (isac.load_network(tmp_path / name) for name in ("clean.npz", "real.mat"))
    assert isac.solve(other, max_iters=2).result.value == isac.solve(one, max_iters=2).result.value


def test_a_cell_array_padded_with_empty_matrices(rng, tmp_path):
    H = as_cells(clean(rng)["H"], 3)
    H[1, 2, 0] = H[1, 2, 1] = np.zeros((0, 0))
    scipy.io.savemat(tmp_path / "a.mat", {"H": H, "power": 1, "noise": 1, "note": "text"})
    network = isac.load_network(tmp_path / "a.mat", streams=1)
    assert (network.users, network.sensing, network.streams[0].tolist()) == (
        [3, 2],
        None,
        [1, 1, 1],
    )


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_files_that_matlab_wrote(version):
    numbers = arrays.read_arrays(case(f"matlab/complex_v{version}.mat"), ["imaginary"])["imaginary"]
    assert numbers.tolist() == [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]
    found = arrays.read_arrays(case(f"matlab/array_v{version}.mat"), ["a2x2x2", "empty", "string"])
    assert np.array_equal(found["a2x2x2"], np.dstack([[[1, 3], [4, 2]], [[1, 2], [3, 4]]]))
    assert (found["empty"].size, found["string"].item()) == (0, "string")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": None}, "key H is missing; expected an array"),
        ({"theta": None}, "key theta is missing"),
        ({"H": np.ones((2, 3, 3, 2, 4))}, r"H has 2 cells, but .* 3 stations"),
        ({"G": np.ones((2, 2, 3, 5))}, r"G\[0, 1\] has the shape \(3, 5\); expected"),
        ({"W0": np.ones((2, 3, 5, 1))}, r"W0\[0, 0\] has the shape"),
        ({"power": [1, 2, 3]}, "power has the shape .* L = 2"),
        ({"omega": np.ones((3, 2))}, "omega has 3 rows"),
        ({"noise": np.nan}, "noise holds NaN"),
        ({"noise": -80}, "not dBm"),
        ({"theta": 30}, "expected radians"),
        ({"frames": 2.5}, "frames holds 2.5"),
        ({"xi": "small"}, "xi holds text"),
        ({"H": np.array([{"a": 1}], object)}, "H holds pickled objects"),
    ],
)
def test_a_bad_key_is_named(rng, tmp_path, change, message):
    np.savez(
        tmp_path / "a.npz", **{k: v for k, v in (clean(rng) | change).items() if v is not None}
    )
    with pytest.raises(fp.FPError, match=message):
        isac.load_network(tmp_path / "a.npz")


SAVERS = {"a.npz": lambda p, v: np.savez(p, **v), "a.mat": scipy.io.savemat, "b.mat": save_v73}


@pytest.mark.parametrize("name", SAVERS)
def test_truncated_and_oversized_files(rng, tmp_path, monkeypatch, name):
    path, values = tmp_path / name, clean(rng)
    SAVERS[name](path, values | ({"H": as_cells(values["H"], 3)} if "mat" in name else {}))
    whole = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr("fpkit.isac.files.values.MAX_ENTRIES", 90)
        with pytest.raises(fp.LimitError, match=r"H has .* entries"):
            isac.load_network(path)
    for length in (100, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(fp.DataError, match="truncated"):
            isac.load_network(path)


def test_size_is_judged_from_the_header(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**6,) * 2}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with pytest.raises(fp.LimitError, match="1,000,000,000,000 entries"):
        isac.load_network(tmp_path / "a.npz")


def uneven():
    return isac.draw_network(cells=2, users=[1, 2], antennas=[3, 2], user_antennas=[2, 1], power=10)


@pytest.mark.parametrize("name", ["out.npz", "out.mat"])
def test_a_solution_comes_back_as_a_warm_start(tmp_path, name):
    solution = isac.solve(uneven())
    isac.save_solution(tmp_path / name, solution, {"note": "θ", "seed": np.int64(3)})
    stored = isac.load_solution(tmp_path / name)
    assert (stored.settings["note"], stored.settings["seed"]) == ("θ", 3)
    assert np.array_equal(stored.history, solution.result.history)
    assert np.array_equal(stored.rates[1], solution.rates[1])
    again = isac.solve(uneven().but(W0=stored.beamformers)).result
    assert again.history[0] == pytest.approx(solution.result.value, rel=1e-12)


@pytest.mark.parametrize("name", ["format_1.npz", "format_1.mat"])
def test_files_of_format_1_open(name):
    stored = isac.load_solution(ROOT / "tests" / "released" / name)
    assert np.concatenate(isac.rates(uneven(), stored.beamformers)) == pytest.approx(
        np.concatenate(stored.rates)
    )


def test_a_later_format_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", format_version=2)
    with pytest.raises(fp.DataError, match="Upgrade fpkit"):
        isac.load_solution(tmp_path / "a.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "out.npz").write_text("old")
    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(fp.DataError, match="No space"):
        arrays.write_arrays(path, {"a": 1})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
