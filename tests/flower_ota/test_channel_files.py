"""Channel files as people have them: gains, parts, HDF5, MATLAB's cells, and CSV."""

import gzip
import hashlib
import logging
import pickle
import tracemalloc
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from flower_ota import AirComp, Channel, InputError, load_config
from flower_ota.config.jobs import plan_jobs
from flower_ota.experiment.preflight import preflight
from flower_ota.files.channels import ChannelFile
from flower_ota.files.table import read_table
from flower_ota.training.workspace import Workspace
from tests.channel.problems import gaussian

H = 1e-5 * gaussian(np.random.default_rng(0), 6, 3, 2, 5)
AXES = ["device", "ap", "antenna", "snapshot"]
DB = np.array([[-90.5, -100.0, -110.25], [-80.0, -95.5, -120.0]])


def read(path, axes=AXES, **keys):
    return ChannelFile.read(Channel("file", str(path), axes=axes, **keys)).recording


def saved(folder, array):
    np.save(folder / "c.npy", array)
    return folder / "c.npy"


def cells_of(array, shape):
    cells = np.empty(shape, object)
    for index, each in enumerate(array):
        cells.flat[index] = each
    return cells


def matlab_dataset(group, name, array):
    """Write as MATLAB's v7.3 does: reversed axes, complex pairs, and a reference for each cell."""
    if array.dtype == object:
        store = group.file.require_group("#refs#")
        references = np.empty(array.shape, h5py.ref_dtype)
        for index in np.ndindex(array.shape):
            references[index] = matlab_dataset(store, f"{name} {index}", array[index]).ref
        dataset = group.create_dataset(name, data=references.T, dtype=h5py.ref_dtype)
    else:
        dataset = group.create_dataset(
            name, data=np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
        )
    dataset.attrs["MATLAB_class"] = np.bytes_("cell" if array.dtype == object else "double")
    return dataset


def save_matlab(path, version, arrays):
    if version == "v7":
        return savemat(path, arrays, do_compression=True)
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            matlab_dataset(file, name, array)


@pytest.mark.parametrize(("holds", "array"), [("gain", 10 ** (DB / 10)), ("Gain_dB", DB)])
def test_gains_are_rayleigh_fading_with_independent_antennas(tmp_path, holds, array):
    recording = read(saved(tmp_path, array.T), ["ap", "device"], holds=holds, antennas=2, gain_db=10)
    assert recording.is_correlation and not recording.doubts
    expected = 10 ** ((DB + 10) / 10)[..., None, None] * np.eye(2)
    np.testing.assert_allclose(recording.values, expected, rtol=1e-12)


def test_gains_may_differ_by_antenna_and_a_dead_link_is_minus_infinity(tmp_path):
    path = saved(tmp_path, [[-10, -20, -np.inf, -30]])
    values = read(path, ["device", "ap*antenna"], holds="gain_db", antennas=2).values
    np.testing.assert_allclose(values, [[np.diag([0.1, 0.01]), np.diag([0, 0.001])]])


def test_real_and_imaginary_parts_have_an_axis_or_share_one(tmp_path):
    parts = np.stack([H.real, H.imag], -1)
    for array, axes in [
        (np.moveaxis(parts, -1, 1), ["device", "re_im", *AXES[1:]]),
        (parts.reshape(6, 3, 2, 10), [*AXES[:3], "snapshot*re_im"]),
        (np.concatenate([H.real, H.imag]), ["re_im*device", *AXES[1:]]),
    ]:
        recording = read(saved(tmp_path, array), axes)
        assert np.array_equal(recording.values, H) and not recording.doubts


@pytest.mark.parametrize(
    ("array", "axes", "keys", "message"),
    [
        (DB, AXES[:2], {"holds": "gain"}, r"negative at \[0, 0\] .* write gain_db"),
        (DB, AXES[:2], {"holds": "power"}, "holds: 'power' is not known"),
        (DB, AXES[:2], {"holds": "correlation"}, "antenna twice"),
        (DB, AXES[:2], {"antennas": 2}, "channel.antennas: it is for"),
        (DB, AXES[:2], {"holds": "gain_db", "antennas": 10**6}, "channel.antennas: .* GB of memory"),
        (DB, ["device", "snapshot"], {"holds": "gain_db"}, "mean power"),
        (DB, ["device", "re_im"], {}, "gives it the length 3"),
        (DB, ["device", "ap*re_im"], {}, "cannot be split into its parts"),
        (DB, ["device", "ap*snapshot"], {}, "cannot be split into its parts"),
        (DB + np.inf, AXES[:2], {"holds": "gain_db"}, "A dead link is -inf"),
        (H[..., 0], ["device", "ap", "re_im"], {}, "complex already"),
        (H[..., 0], AXES[:3], {"holds": "gain"}, "is complex"),
        (H[..., :2], [*AXES[:3], "antenna"], {"holds": "h"}, "antenna twice"),
    ],
)
def test_an_array_that_is_not_what_the_keys_say_is_refused(tmp_path, array, axes, keys, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, array), axes, **keys)


def test_a_run_says_what_it_understood_and_doubts_a_real_array(tmp_path, caplog):
    def check(**keys):
        caplog.clear()
        config = {"groups": {"a": {"task": "gaussian", "devices": 2}}, "channel": channel | keys}
        preflight(plan_jobs(load_config(config, "radio.max_power_dbm=10")), Workspace())
        return caplog.messages

    caplog.set_level(logging.INFO, "flower_ota")
    channel = {
        "model": "file",
        "path": saved(tmp_path, np.where(DB != -110.25, DB, -np.inf)),
        "axes": AXES[:2],
    }
    assert check(holds="gain_db", antennas=4) == [
        "c.npy: c is read as gains in dB, with 2 device positions, 3 APs, 4 antennas each. At 10 dBm over "
        "noise of -96 dBm, a link's mean SNR at one antenna is -14.0 to 26.0 dB, and that of a device's best "
        "link 15.5 to 26.0 dB. 1 of 6 links are dead."
    ]
    saved(tmp_path, 10 ** (DB / 10))
    assert "c is real, and is taken for h" in check()[1]
    _, warning = check(holds="h")
    assert "almost nothing but noise" in warning
    AirComp("level3", [2], channel=channel).average([np.eye(2, 9)])
    assert "c is real, and is taken for h" in caplog.text


def test_hdf5_keeps_its_order_of_axes_whatever_its_name(tmp_path):
    for name in ("c.h5", "c.mat", "c.bin"):
        with h5py.File(tmp_path / name, "w") as file:
            file["run/h"], file["pairs"] = H, np.rec.fromarrays([H.real, H.imag], names="Re,Im")
            file["run/loop"], file["lost"] = file["run"], h5py.SoftLink("/nowhere")
        for array in ("run/h", "/run/h", "run.h", "pairs"):
            recording = read(tmp_path / name, array=array)
            assert np.array_equal(recording.values, H) and bool(recording.doubts) == (name == "c.mat")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_cells_come_before_their_contents(tmp_path, version):
    links = H[..., 0].reshape(18, 2)
    ragged, gap = cells_of([H[0], H[1, :2]], (1, 2)), cells_of([H[0], np.zeros((0, 0))], (2, 1))
    arrays = {
        "users": cells_of(H, (1, 6)),
        "columns": cells_of(links[:, :, None], (6, 3)),
        "rows": cells_of(links[:, None], (6, 3)),
        "nested": cells_of([cells_of(each, (3, 1)) for each in H], (6, 1)),
    }
    save_matlab(path := tmp_path / "c.mat", version, arrays | {"ragged": ragged, "gap": gap})
    for name in ("users", "nested"):
        assert np.array_equal(read(path, array=name).values, H)
    for name in ("columns", "rows"):
        assert np.array_equal(read(path, AXES[:3], array=name).values, H[..., :1])
    with pytest.raises(InputError, match=r"\{1,1\} is \(3, 2, 5\), \{1,2\} is \(2, 2, 5\)"):
        read(path, array="ragged")
    with pytest.raises(InputError, match=r"cell \{2,1\} holds no numbers"):
        read(path, array="gap")
    with pytest.raises(InputError, match=r"5 are named, .* cells' axes first"):
        read(path, [*AXES, "snapshot"], array="users")


def test_a_resume_tells_a_renamed_hdf5_file_from_the_one_that_was_once_read_in_reverse(tmp_path):
    with h5py.File(tmp_path / "c.mat", "w") as file:
        file["h"] = H
    digest = hashlib.sha256((tmp_path / "c.mat").read_bytes()).hexdigest()
    assert ChannelFile.read(Channel("file", str(tmp_path / "c.mat"), axes=AXES)).sha256 != digest
    (tmp_path / "c.mat").rename(tmp_path / "c.h5")
    assert ChannelFile.read(Channel("file", str(tmp_path / "c.h5"), axes=AXES)).sha256 == digest


def test_an_array_of_structs_is_read_like_cells(tmp_path):
    savemat(tmp_path / "c.mat", {"users": np.array([(each,) for each in H], [("h", object)]), "fc": 2e9})
    assert np.array_equal(read(tmp_path / "c.mat").values, H)


def test_a_sparse_matrix_is_read_in_both_of_matlabs_formats(tmp_path):
    sparse = csc_array(dense := np.triu(H[:, :, 0, 0], -2))
    savemat(tmp_path / "v7.mat", {"H": sparse})
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        group = file.create_group("H")
        group.attrs["MATLAB_sparse"] = np.uint64(6)
        group["data"] = np.rec.fromarrays([sparse.data.real, sparse.data.imag], names="real,imag")
        group["ir"], group["jc"] = sparse.indices.astype(np.uint64), sparse.indptr.astype(np.uint64)
    for name in ("v7.mat", "v73.mat"):
        assert np.array_equal(read(tmp_path / name, AXES[:2]).values[..., 0, 0], dense)


def save_hdf5(path, h, other):
    with h5py.File(path, "w") as file:
        file["h"] = h
        file.create_dataset("other", other.shape, other.dtype, chunks=True)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("c.npz", lambda path, h, other: np.savez_compressed(path, other=other, h=h)),
        ("c.mat", lambda path, h, other: savemat(path, {"other": other, "h": h}, do_compression=True)),
        ("c.mat", lambda path, h, other: savemat(path, {"other": {"x": other}, "h": h})),
        ("c.h5", save_hdf5),
    ],
)
def test_only_the_named_array_is_read_and_its_size_is_checked_first(tmp_path, monkeypatch, name, save):
    other = np.zeros((1000, 1500))
    save(tmp_path / name, H, other)
    monkeypatch.setattr("flower_ota.machine.usable_bytes", lambda: other.nbytes)
    tracemalloc.start()
    try:
        assert np.array_equal(read(tmp_path / name, array="h").values, H)
        with pytest.raises(InputError, match=r"other .* GB of memory"):
            read(tmp_path / name, AXES[:2], array="other")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < other.nbytes


def test_other_formats_are_named_with_the_way_to_convert_them(tmp_path):
    with zipfile.ZipFile(tmp_path / "c.pt", "w") as archive:
        archive.writestr("c/data.pkl", b"")
    (tmp_path / "c.pkl").write_bytes(pickle.dumps(H))
    for name in ("c.xlsx", "c.mat", "c.npz"):
        (tmp_path / name).write_text("some text")
    for name, message in {
        "c.pt": r"PyTorch's .* numpy.save\('c.npy', torch.load\('c.pt'\)",
        "c.pkl": "a pickle",
        "c.xlsx": "Save the sheet as CSV",
        "c.mat": "no MATLAB header",
        "c.npz": "it is not a .npz",
    }.items():
        with pytest.raises(InputError, match=f"channel.path: .*{message}"):
            read(tmp_path / name)


def table(folder, content):
    (folder / "c.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(folder / "c.csv")


@pytest.mark.parametrize(
    "content",
    [
        "-90.5,-100,-110.25\n-80,-95.5,-120",
        "AP 1;AP 2;AP 3\r\n-90,5;-100;-110,25\r\n-80;-95,5;-120\r\n".encode("utf-8-sig"),
        "Gerät\tA\tB\tC\nUE 1\t-90,5\t-100\t-110,25\nUE 2\t-80\t-95,5\t-120\n".encode("utf-16"),
        'sep=,\n"-90,5",-100,"-110,25"\n-80,"-95,5",-120\n',
        "Gains, in dB;;;;\n;;;;\n;UE \\ AP;1;2;3\n;7;−90,5;−100;−110,25\n;;;;\n;9;−80;−95,5;−120\n",
        "a,b,c,device,note\n-90.5,-100,-110.25,1.0,checked\n-80,-95.5,-120,2.0,\n",
        "# made by savetxt, 2 x 3\n  -9.05e+01   -1.0E+02 -110.25\n  -80 -95.5 -120\n",
        '"V1" "V2" "V3"\n"1" -90.5 -100 -110.25\n"2" -80 -95.5 -120\n',
        "-90,500;-100,000;-110,250\n-80,000;-95,500;-120,000\n",
        "-90.500;-100.000;-110.250;\n-80.000;-95.500;-120.000;\n",
        pd.DataFrame(DB).to_csv(),
        pd.DataFrame(DB).to_csv(sep=";", decimal=","),
    ],
)
def test_a_table_as_people_save_it_gives_the_matrix(tmp_path, content):
    assert np.array_equal(table(tmp_path, content), DB)


def test_complex_cells_and_single_columns_are_read(tmp_path):
    np.savetxt(tmp_path / "c.csv", H[:, :, 0, 0], delimiter=",")
    assert np.array_equal(read(tmp_path / "c.csv", AXES[:2]).values, H[:, :, :1, :1])
    assert table(tmp_path, "1e-5+2e-5i;3,5 - 4i;-Inf\n").tolist() == [[1e-5 + 2e-5j, 3.5 - 4j, -np.inf]]
    assert table(tmp_path, "a,b\n-95,3\n-80,4\n").tolist() == [[-95, 3], [-80, 4]]
    assert table(tmp_path, "gain\n-10\n-20.0\n").tolist() == [[-10], [-20]]
    np.testing.assert_allclose(read(tmp_path / "c.csv", ["device"], holds="gain_db").gain, [[0.1], [0.01]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("-95,3\n-80,25\n", "line 1: '-95,3' may be two numbers"),
        ("gain\n-95,3\n-80,25\n", "line 2: '-95,3' may be two numbers"),
        ("a,b\n-95,3,-80,25\n-90,1,-70,5\n", "may be two numbers"),
        ("2,5e-11,1,5e-12\n", "may be two numbers"),
        ("-95,3,-80\n-90,-70\n", "line 2 has 2 cells, .* semicolons"),
        ('"1,234",5\n7,8\n', "'1,234' may have decimals or thousands"),
        ("1.234;5\n7;8\n", "'1.234' may have decimals or thousands"),
        ("1,5;2.5\n7;8\n", "Use one decimal mark"),
        ("1.234,5;2\n7;8\n", "line 1: '1.234,5' is not a number"),
        (pd.DataFrame(DB).to_csv(index=False), "line 1 counts up"),
        (pd.DataFrame(DB).to_csv(header=False), "first column counts up"),
        ("device,ap,gain\n1,1,-90.5\n1,2,-80.5\n", "Pivot"),
        ("name,a,b\nx,-1.5,-2\nMean,-1.5,-2\n", "line 3, 'Mean', sums up"),
        ("a,b,Total\n-1.5,-2,-3.5\n", "'Total' sums up"),
        ("-90.5x,-80\n-70,-60\n", "line 1: '-90.5x' is not a number"),
        ("#N/A,#N/A\n-70,-60\n", "line 1: '#N/A' is not a number"),
        ("-90 dB,-80 dB\n-70,-60\n", "line 1: .* no unit"),
        ("a,b,c\n-90,,-80\n", "line 2: a cell is empty"),
        ("a,b,c\n-90,-80\n", "line 1 names 3 columns"),
        ("a,b\n", "no row of numbers"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path, content)


@pytest.mark.parametrize(
    "content",
    [
        "```csv\nname,AP a,AP b,AP c\nP,-90.5,-100,-110.25\nQ,-80,-95.5,-120\n```\n",
        "~~~\n-90.5 -100 -110.25\n-80 -95.5 -120\n~~~",
        "name,ap1,ap2,ap3\n,-,-,-\nP,-90.5,-100,-110.25\nQ,-80,-95.5,-120\n",
        "Survey\ndevice;ap1;ap2;bs\n[-];[dB];[dB];[dB]\n4;-90,5;-100;-110,25\n7;-80;-95,5;-120\n",
        "name,X,Y,Z\nX,-90.5,-100,-110.25\nY,-80,-95.5,-120\n",
        "AP X,AP Y,AP Z\n-90.5,-100,-110.25\n-80,-95.5,-120\n",
        "Hall 1 (dB),Hall 2 (dB),Power station (dB)\n-90.5,-100,-110.25\n-80,-95.5,-120\n",
        "AP a AP b Roof\n-90.5 -100 -110.25\n-80 -95.5 -120\n",
        "# ap1,ap2,ap3\n-90.5,-100,-110.25\n-80,-95.5,-120\n",
    ],
)
def test_fences_units_and_the_names_of_sites_leave_the_matrix_as_it_is(tmp_path, content):
    assert np.array_equal(table(tmp_path, content), DB)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("device,x,y,ap1\n1,3.5,4,-90\n2,5.5,6,-80\n", "columns 'x', 'y' seem"),
        ("x,y,a,b\n3.5,4,-90,-70\n", "columns 'x', 'y' seem"),
        ("north,south,Lat,Lon\n-90.5,-70,-33.9,-70.6\n", "columns 'Lat', 'Lon' seem"),
        ("north,pos_x_m,noise (dBm)\n-90.5,7,-96\n", r"columns 'pos_x_m', 'noise \(dBm\)' seem"),
        ("serial,ap1,ap2\n101,-90.5,-70\n107,-80,-60\n", "column 'serial' seems"),
        ("north,south,range\ndB,dB,m\n-90.5,-70,12\n", r"column 'range \(m\)' seems"),
        ("# x,y,north\n3.5,4,-90\n", "columns 'x', 'y' seem"),
        ("x y AP a AP b\n3.5 4 -90 -70\n", "columns 'x', 'y' seem"),
        ("name,P,Q\nx,3.5,4\ny,5,6\nap1,-90,-70\n", "rows 'x', 'y' seem"),
        ("a,b\n(90.5),(70)\n-80,-60\n", r"line 2: '\(90.5\)' is not a number"),
        ("ap1,ap2\n-,-\n-90.5,-70\n", "line 2 has only dashes, so it may be a row of units"),
    ],
)
def test_a_column_or_row_of_something_else_is_refused_by_name(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path, content)


def test_sites_may_be_lettered_as_a_spreadsheets_columns_are(tmp_path):
    titles = [*"ABCDEFGHIJKLMNOPQRSTUVWXYZ", "AA"]
    assert table(tmp_path, ",".join(titles) + "\n" + ",".join(["-90.5"] * 27)).shape == (1, 27)


def netcdf(folder, stored, **attributes):
    with h5py.File(folder / "c.nc", "w") as file:
        file.create_dataset("gain", data=stored).attrs.update(attributes)
    return folder / "c.nc"


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        ((DB * 100).astype("i2"), {"scale_factor": [0.01], "_FillValue": np.int16([-32768])}),
        ((DB * 4 + 400).astype("i1"), {"scale_factor": np.float32(0.25), "add_offset": -100}),
        (DB + 100, {"add_offset": -100.0, "_FillValue": np.nan, "valid_range": [-20, 20]}),
        (
            (DB * 4 + 480).astype("u1").view("i1"),
            {"scale_factor": 0.25, "add_offset": -120, "_Unsigned": "true"},
        ),
    ],
)
def test_netcdfs_packed_numbers_are_unpacked(tmp_path, stored, attributes):
    path = netcdf(tmp_path, stored, **attributes)
    file = ChannelFile.read(Channel("file", str(path), axes=AXES[:2], holds="gain_db"))
    np.testing.assert_allclose(10 * np.log10(file.recording.gain), DB)
    assert file.sha256 != hashlib.sha256(path.read_bytes()).hexdigest()


def test_both_parts_of_a_packed_complex_number_are_scaled(tmp_path):
    for stored in (
        np.rec.fromarrays([H.real, H.imag], names="r,i"),
        np.rec.fromarrays([H.real, H.imag], names="re,im"),
    ):
        np.testing.assert_allclose(read(netcdf(tmp_path, stored, scale_factor=0.5)).values, H / 2)


@pytest.mark.parametrize(
    ("value", "attributes", "mark"),
    [
        (np.int16(-9999), {"_FillValue": np.int16(-9999), "scale_factor": 0.01}, "its _FillValue"),
        (np.float32(-999.9), {"missing_value": [-1, -999.9]}, "its missing_value"),
        (np.float32(9.969209968386869e36), {"_Netcdf4Coordinates": [0, 1]}, "netCDF's default _FillValue"),
        (np.int16(-999), {"valid_range": [-200, 0]}, "its valid_range"),
        (np.int16(1), {"valid_max": 0}, "its valid_max"),
    ],
)
def test_an_entry_that_netcdf_marks_as_missing_is_refused(tmp_path, value, attributes, mark):
    stored = DB.astype(value.dtype)
    stored[1, 2] = value
    with pytest.raises(InputError, match=rf"channel.array: gain has no value at \[1, 2\] .* as {mark} shows"):
        read(netcdf(tmp_path, stored, **attributes), AXES[:2], holds="gain_db")


OCTAVE = "# Created by Octave 9.2.0\n# name: g\n# type: matrix\n# rows: 2\n# columns: 3\n"
OCTAVE += " -90.5 -100 -110.25\n -80 -95.5 -120\n\n\n"


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("c.mat", OCTAVE.encode(), "save -v7"),
        ("c", OCTAVE.encode(), "save -v7"),
        ("c.mat", gzip.compress(OCTAVE.encode(), mtime=0), "save -v7"),
        ("c.mat", b"Octave-1-L\0\1\0\0\0g", "save -v7"),
        ("c.txt", 2 * OCTAVE.encode(), "save -v7"),
        ("c.dat", b"# name: g\n# type: matrix\n# ndims: 3\n 1 1 2\n -90\n -80\n", "save -v7"),
        ("c.nc", b"CDF\x01\0\0\0\0", "nccopy -k nc4"),
    ],
    ids=["text", "no suffix", "zip", "binary", "two matrices", "three axes", "classic netCDF"],
)
def test_octaves_own_formats_and_classic_netcdf_are_refused_with_advice(tmp_path, name, content, advice):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=advice):
        read(tmp_path / name, AXES[:2], holds="gain_db")


def test_one_matrix_that_octave_saved_as_a_table_is_read(tmp_path):
    (tmp_path / "c.txt").write_text(OCTAVE)
    np.testing.assert_allclose(read(tmp_path / "c.txt", AXES[:2], holds="gain_db").gain, 10 ** (DB / 10))
