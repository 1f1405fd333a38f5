"""Channel files as people save them: other names, other axes, structs and Octave's text."""

import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import fpkit as fp
from fpkit import isac
from fpkit.isac.files.arrays import ArrayFile
from tests.isac.test_files import as_cells, clean, nested_cells, save_v73
from tests.support import case, gaussian

pytestmark = pytest.mark.filterwarnings("error")
LEVELS = {"power": 1, "noise": 1}
OCTAVE = Path(__file__).parent / "octave.txt"


def save_npz(path, values):
    with open(path, "wb") as file:
        np.savez(file, **values)


@pytest.fixture
def load(tmp_path):
    def load(values, save=scipy.io.savemat, **options):
        save(tmp_path / "a.mat", values)
        return isac.load_network(tmp_path / "a.mat", **options)

    return load


@pytest.mark.parametrize(
    ("shape", "save"),
    [
        ((1, 6), save_npz),
        ((2, 5, 2, 3), save_npz),
        ((2, 6), scipy.io.savemat),
        ((2, 3, 4, 1, 2), save_v73),
        ((1, 2, 1, 2, 2, 3), scipy.io.savemat),
    ],
)
def test_a_shape_that_cannot_be_the_standard_one_is_refused(load, shape, save):
    with pytest.raises(fp.ShapeError, match=r"--axes.*The file holds .*power \(scalar\)"):
        load({"H": np.ones(shape)} | LEVELS, save)


@pytest.mark.parametrize(
    "H",
    [np.ones((1, 6)), np.ones((2, 5, 2)), np.ones((3, 4, 3, 2)), as_cells(np.ones((3, 4, 1)), 1)],
)
def test_an_ambiguous_shape_warns(load, H):
    with pytest.warns(UserWarning, match="ambiguous.*--axes"):
        load({"H": H} | LEVELS)


@pytest.mark.parametrize("save", [save_npz, scipy.io.savemat, save_v73])
def test_axes_select_and_serving(rng, load, save):
    H = gaussian(rng, 2, 5, 6, 2, 3)
    network = load(
        {"links": H, "omega": [1, 2, 3]},
        save,
        key="LINKS",
        axes="rx, TX, user, station, tone",
        select={"tone": -1, "user": slice(0, 6, 2)},
        serving=[1, 0, 1],
        power_dbm=[30, 40],
        noise_dbm=0,
    )
    assert np.array_equal(network.H[1][1][0], H[:, :, 4, 0, 2])
    assert [list(cell) for cell in network.omega] == [[2], [1, 3]]
    assert [*network.power, *network.noise] == pytest.approx([1, 10, 1e-3, 1e-3])


def test_named_axes_leave_the_other_keys_as_they_are(rng, load):
    values = clean(rng)
    turned = load(values | {"H": values["H"].T}, axes="tx rx station user cell")
    results = [isac.solve(network, max_iters=2).result.value for network in (turned, load(values))]
    assert results[0] == pytest.approx(results[1], rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "user tx"}, "expected 3 names in --axes"),
        ({"axes": "batch user tx tone"}, "expected 3 names in --axes"),
        ({"axes": "user tx tone"}, "--select tone=0"),
        ({"axes": "user tx tone", "select": {"tone": 2}}, "one index from 0 to 1, not 2"),
        ({"axes": "user tx tone", "select": {"tone": [0, 1]}}, "one index"),
        ({"axes": "user tx rx", "select": {"user": slice(5, 9)}}, "indices from 0 to 2"),
        ({"axes": "user tx rx", "select": {"time": 0}}, "select names 'time'"),
        ({"axes": "user tx station"}, "--serving"),
        ({"axes": "cell user station"}, "3 cells and 2 stations"),
        ({"key": "K"}, r"key K is missing.*holds H \(3×4×2\)"),
    ],
)
def test_a_bad_choice_is_named(load, options, message):
    with pytest.raises(fp.FPError, match=message):
        load({"H": np.ones((3, 4, 2))} | LEVELS, save_npz, **options)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_keys_in_any_case_and_in_structs(rng, load, save):
    values = clean(rng)
    expected = isac.solve(load(values), max_iters=1).result.value
    H, others = {"H": values["H"]}, {k: v for k, v in values.items() if k != "H"}
    for held in (
        {key.swapcase(): value for key, value in values.items()},
        {"net": values, "power": 99},
        {"run": {"net": H | {"G": values["G"]}} | {k: v for k, v in others.items() if k != "G"}},
        H | {"parameters": others},
    ):
        assert isac.solve(load(held, save), max_iters=1).result.value == expected
    two = {"first": values | {"power": 7}, "second": values}
    assert load(two, save, key="first").power[0] == 7
    with pytest.raises(fp.DataError, match=r"first\.H and second\.H.*--key"):
        load(two, save)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_cells_and_cells_of_structs_are_leading_axes(rng, load, save):
    H = gaussian(rng, 2, 4, 1, 3, 5)
    stations = np.empty(2, object)
    for i in range(2):
        stations[i] = {"user": np.array([{"channel": link} for link in H[i]], object)}
    options = {"axes": "station user rx tx tone", "select": {"tone": 4}, "key": "channel"}
    for held in ({"channel": as_cells(H, 2)}, {"channel": nested_cells(H, 2)}, {"set": stations}):
        assert np.array_equal(load(held | LEVELS, save, **options).H[1][0][0], H[0, 2, ..., 4])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"omgea": 2}, "omgea is ignored.*as omega"),
        ({"user_weights": 2}, "user_weights is ignored"),
        ({"options": {"omega": 2}}, r"options\.omega is ignored"),
        ({"W_0": 2}, "W_0 is ignored.*as W0"),
        ({"Power": 2}, "Power is ignored, since power is there"),
        ({"Theta": 2, "beta": 1}, "Theta, beta will be ignored.*also needs G"),
    ],
)
def test_a_near_miss_is_pointed_out(load, extra, message):
    with pytest.warns(UserWarning, match=message):
        network = load({"H": np.ones((1, 1, 1, 1, 2))} | LEVELS | extra)
    assert (network.power[0], network.omega[0][0], network.sensing) == (1, 1, None)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ({"power": 1, "noise_dbm": -80}, "--noise-dbm. Did you mean noise_dbm"),
        ({"Pmax": 1, "noise": 1}, "--power-dbm. Did you mean Pmax"),
        ({"Power": 1, "POWER": 2, "noise": 1}, "Power and POWER could each be power"),
        ({"power": 1, "Noise": -80}, "not dBm. The file.s Noise was read as noise"),
    ],
)
def test_a_refusal_suggests_what_was_meant(load, levels, message):
    with pytest.raises(fp.DataError, match=message):
        load({"H": np.ones((1, 1, 1, 1, 2))} | levels)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_what_octave_wrote(tmp_path, encoding, newline):
    """`octave.txt` is the output of Octave 7.3's `save`."""
    (path := tmp_path / "a.mat").write_text(OCTAVE.read_text("utf-8"), encoding, newline=newline)
    file = ArrayFile(path)
    expected = {
        "cube": np.arange(1, 13).reshape(2, 3, 2, order="F") + 1j,
        "flat": [[1, 2, 3], [4, 5, 6]],
        "single_one": [[1 + 2j]],
        "whole": [[1, 2], [3, 4]],
        "mask": [[1, 0]],
        "steps": [[0, 0.1, 0.2, 0.1 * 3]],
        "diagonal": 3j * np.eye(2),
        "thin": [[0, 2], [0, 0]],
        "odd": [[np.inf, -np.inf, np.nan, np.nan]],
        "everywhere": [[3]],
        "found": [[1, 3]],
        "note": "θ\n# name: flat\nend",
        "net.inner.b": [[1, 2]],
        "last": [[9]],
    }
    for name, value in expected.items():
        np.testing.assert_array_equal(file[name], value, err_msg=name)
    assert [[item.item() for item in row] for row in file["cells"]] == [[1, 2], [3, 4]]
    assert [item.item() for item in file["many.x"].flat] == [5, 6]
    assert "captured" not in file.variables


def test_a_cut_in_octaves_text_never_changes_a_number(tmp_path):
    text = "# name: a\n# type: matrix\n# rows: 2\n# columns: 1\n 1.5\n 2.5e-11\n"
    for length in range(len("# name:"), len(text)):
        (tmp_path / "a").write_text(text[:length])
        with pytest.raises(fp.DataError, match="truncated"):
            ArrayFile(tmp_path / "a")


@pytest.mark.parametrize("start", [b"Octave-1-L\0", b"\x1f\x8b\x08", b"no numbers"])
def test_other_formats_get_the_way_out(tmp_path, start):
    (tmp_path / "a.mat").write_bytes(start)
    with pytest.raises(fp.DataError, match="save -v7"):
        isac.load_network(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("name", "objective"),
    [("capital_omega", 23.96)]
    + [(name, 7.04) for name in ("capital_power", "struct", "stray_beta", "octave_text")],
)
def test_sample_files(name, objective):
    with warnings.catch_warnings(record=True, action="always") as doubts:
        network = isac.load_network(case(f"files/{name}.mat"))
    assert len(doubts) == (name == "stray_beta")
    assert isac.solve(network).result.value == pytest.approx(objective, abs=0.005)


CHANNELS = np.array([[1.5 + 2j, -0.25 - 1e-3j, 3], [0.5j, 2, -1 + 1.25j]])
TEXTS = [
    " (1.5+2j), (-2.5e-01-1e-03j), (3+0j)\n (0+0.5j), (2+0j), (-1+1.25j)\n",
    "1.5+2i,-0.25-0.001i,3\r\n\r\n0+0.5i,2,-1+1.25i\r\n,,\r\n",
    "% from disp\n  1.5 + 2.0i  -0.25 - 0.001i  3 + 0i\n  0 + 0.5i  2 + 0i  -1 + 1.25i\n",
    "\ufeffa;b;c\n1,5+2i;-0,25-0,001i;3;\n0,5i;2;-1+1,25i;\n",
    "1,5+2i\t-0,25-0,001i\t3\n0,5i\t2\t-1+1,25i",
    "1,5+2i -0,25+-0,001i 3\n0,5i 2 -1+1,25i",
    '"1,5+2i","-0,25-0,001i",3\n"0,5i",2,"-1+1,25i"',
    ",0,1,2\n0,(1.5+2j),(-0.25-0.001j),(3+0j)\n1,0.5j,(2+0j),(-1+1.25j)\n",
    "0,1,2\n(1.5+2j),(-0.25-0.001j),(3+0j)\n0.5j,(2+0j),(-1+1.25j)\n",
]


def rows_in(path, **options):
    options = {"axes": "user tx", "power_dbm": 0, "noise_dbm": 0} | options
    return np.vstack([user[0] for user in isac.load_network(path, **options).H[0]])


@pytest.mark.parametrize("text", TEXTS)
def test_a_matrix_as_people_save_it(tmp_path, text):
    (path := tmp_path / "a.csv").write_bytes(text.encode())
    assert np.array_equal(rows_in(path), CHANNELS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2\n3.5\n1,2.5", "1 entries in line 2"),
        ("1.5,,2\n3,4.5,5", "'' in line 1"),
        ("1,25\n0,75", "decimal commas"),
        ("user,a,b\n1,0.5,2\n2,0.1,3", "counts the rows"),
        ("re_1,im_1\n0.5,2\n0.1,3", "imaginary parts"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(fp.DataError, match=message):
        rows_in(path)


def test_plain_hdf5_keeps_its_order_of_axes(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["data/channel"] = CHANNELS
    assert np.array_equal(rows_in(path, key="data.channel"), CHANNELS)


def test_axes_of_parts_and_of_paths(tmp_path):
    np.save(path := tmp_path / "a.npy", np.stack([CHANNELS.real, CHANNELS.imag], axis=1))
    assert np.array_equal(rows_in(path, axes="user part tx"), CHANNELS)
    for name, message in (("other", "imaginary parts, call it 'part'"), ("path", "sum over")):
        with pytest.raises(fp.ShapeError, match=message):
            rows_in(path, axes=f"user {name} tx")


def test_one_of_several_cells_is_picked(tmp_path):
    cells = np.empty((1, 3), object)
    cells[0] = [np.ones((5, 2)), CHANNELS.T, np.ones((4, 2))]
    scipy.io.savemat(path := tmp_path / "a.mat", {"H": cells})
    assert np.array_equal(rows_in(path, axes="size tx user", select={"size": 1}), CHANNELS)
    with pytest.warns(UserWarning, match="read as 3 users"):
        isac.load_network(path, power_dbm=0, noise_dbm=0)


def test_an_archive_of_pytorch_is_named(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.pt", "w") as archive:
        archive.writestr("a/data.pkl", b"")
    with pytest.raises(fp.DataError, match="PyTorch"):
        rows_in(path)
