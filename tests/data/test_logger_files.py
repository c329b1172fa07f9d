"""Files with the clocks and layouts of loggers, historians, spreadsheets and MATLAB."""

import datetime
import io
import struct
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io as matlab
from scipy import sparse

import dynnet as dn
from dynnet import errors, limits
from dynnet.data.dataset import select
from dynnet.data.reading.numbers import numbers_of, without_mark

X = np.random.default_rng(0).normal(size=60).round(3)
KEPT = np.arange(60) != 7
WITH_GAP = dn.Dataset({"x": np.where(KEPT, X, np.nan)}, 60)
MINUTES = pd.date_range("2024-03-15 23:30", periods=60, freq="min")


@pytest.fixture
def read(tmp_path):
    """Saves a frame, rows, variables or text in the format of the suffix, and reads that."""

    def read(content, suffix="csv", **options):
        path = tmp_path / f"log.{suffix}"
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        elif isinstance(content, openpyxl.Workbook):
            content.save(path)
        elif suffix == "mat":
            matlab.savemat(path, dict(content), do_compression=True)
        elif suffix == "npz":
            np.savez_compressed(path, **content)
        else:
            writers = {
                "csv": content.to_csv,
                "xlsx": content.to_excel,
                "parquet": content.to_parquet,
            }
            writers[suffix](path, index=False)
        return dn.read_data(path, **options)

    return read


def book(rows):
    result = openpyxl.Workbook()
    for row in rows:
        result.active.append(row)
    return result


@given(st.floats(allow_nan=False), st.sampled_from(".,"))
def test_a_number_from_a_cell_reads_the_same_under_either_mark(number, mark):
    assert numbers_of([without_mark(number), "Bad"], mark)[0][0] == number


@pytest.mark.parametrize("decimal", [None, ","])
def test_numeric_cells_keep_their_value_beside_text(read, decimal):
    rows = [[k, 2.561 + (k == 3), f"{k},5", "ok, fine"] for k in range(20)]
    data = read(book([["time", "y", "z", "note"], *rows]), "xlsx", decimal=decimal)
    assert (list(data), data["y"][0], data["z"][1]) == (["y", "z"], 2.561, 1.5)


def test_a_comma_in_a_note_is_no_decimal_mark(read):
    assert read(pd.DataFrame({"y": [2.561, 5.622], "note": "ok, fine"}))["y"][0] == 2.561


@pytest.mark.parametrize("style", ["h:mm:ss", "[h]:mm:ss", "[$-F400]h:mm:ss AM/PM"])
def test_excel_times_run_past_a_day_and_past_its_false_leap_day(read, style):
    times = book([["time", "x"], *([k / 4, k] for k in range(260))])
    for cell in times.active["A"][1:]:
        cell.number_format = style
    assert read(times, "xlsx") == dn.Dataset({"x": range(260)}, 21_600)


def test_far_cells_and_notes_are_no_part_of_the_table(read):
    sheet = book([["time", "x"], *enumerate(X)])
    sheet.active["D3"], sheet.active["E3"], sheet.active["XFD2"] = "mean", 0.5, 1
    sheet.active["A100000"].number_format = "0.0"
    assert read(sheet, "xlsx") == dn.Dataset({"x": X}, 1)
    sheet.active["B100000"] = 5
    with pytest.raises(errors.DataError, match="Line 100000 has a number"):
        read(sheet, "xlsx")
    sound, far = io.BytesIO(), io.BytesIO()
    book([["time", "x"], *enumerate(X)]).save(sound)
    with zipfile.ZipFile(sound) as old, zipfile.ZipFile(far, "w") as new:
        for name in old.namelist():
            row = b'<row r="900000000"><c r="A900000000"/></row></sheetData>'
            new.writestr(name, old.read(name).replace(b"</sheetData>", row))
    with pytest.raises(errors.DataError, match="beyond the last row"):
        read(far.getvalue(), "xlsx")


@pytest.mark.parametrize(
    "style", ["%y-%m-%d", "%y/%m/%d", "%m.%d.%Y", "%d.%m.%y", "%m/%d/%Y", "%d/%m/%Y", "%m-%d-%y"]
)
@pytest.mark.parametrize("start", ["2024-01-02", "2011-12-10", "1999-12-30"])
def test_the_one_reading_of_the_dates_with_an_even_clock_is_taken(read, style, start):
    stamps = pd.date_range(start, periods=60, freq="2h").strftime(f"{style} %H:%M")
    data = read(pd.DataFrame({"time": stamps, "x": X})[KEPT])
    assert data == dn.Dataset(dict(WITH_GAP), 7200)


@pytest.mark.parametrize("step", ["D", "6h", "h"])
def test_summer_time_leaves_the_clock_even(read, step):
    start = {"D": "2024-03-01", "6h": "2024-10-20", "h": "2024-10-26"}[step]
    wall = pd.date_range(start, periods=60, freq=step, tz=None if step == "6h" else "Europe/Berlin")
    frame = pd.DataFrame({"time": wall if wall.tz else wall.tz_localize("Europe/Berlin"), "x": X})
    expected = dn.Dataset({"x": X}, {"D": 86_400, "6h": 21_600, "h": 3600}[step])
    named = frame.assign(time=frame["time"].dt.strftime("%Y-%m-%d %H:%M %Z"))
    assert dn.Dataset(frame.set_index("time")) == expected
    assert read(frame) == read(named) == read(frame, "parquet") == expected
    if step == "D":
        assert read(frame.assign(time=frame["time"].dt.tz_convert("UTC"))) == expected


def test_business_days_follow_each_other(read):
    frame = pd.DataFrame({"x": X}, pd.bdate_range("2022-01-05", periods=60))
    assert dn.Dataset(frame) == dn.Dataset({"x": X}, 86_400)
    for suffix in "csv", "xlsx", "parquet":
        with pytest.warns(errors.DataWarning, match="business day"):
            assert read(frame[KEPT].reset_index(), suffix) == dn.Dataset(dict(WITH_GAP), 86_400)
    assert dn.Dataset(frame.asfreq("D")).samples == 84


def test_a_time_keeps_its_gaps_in_any_container(read):
    stamps, x = MINUTES[KEPT], X[KEPT]
    text, seconds = np.array(stamps.astype(str), dtype=str), 60 * np.flatnonzero(KEPT)
    for time in stamps.to_numpy(), text, text.astype("S"), seconds.astype(str):
        assert read({"log": np.rec.fromarrays([time, x], names="time,x")}, "npz") == WITH_GAP
        assert read({"x": x, "time": time}, "npz") == WITH_GAP
    for time in text, text.astype(object):
        assert read({"x": x, "time": time}, "mat") == WITH_GAP
    for time in text.tolist(), stamps.to_pydatetime().tolist(), seconds.astype(str), stamps.time:
        assert select({"time": time, "x": x}, ["x"], gaps=True) == WITH_GAP
    levels = pd.MultiIndex.from_product([["rig"], stamps])
    assert dn.Dataset(pd.DataFrame({"x": x}, levels)) == WITH_GAP


def long(offset=0, every=1, names=("Tag", "Timestamp", "Value")):
    first = pd.DataFrame({"a": "FT1", "b": MINUTES, "c": X})
    second = pd.DataFrame({"a": "TT2", "b": MINUTES + pd.Timedelta(seconds=offset), "c": range(60)})
    return pd.concat([first, second[::every]]).set_axis(names, axis=1)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("order", ["by tag", "by time", "latest first"])
def test_a_historians_export_is_pivoted(read, suffix, order):
    frame = long(every=3, names=("Tag" if order == "by tag" else "Bezeichnung", "Zeit", "Wert"))
    frame = frame if order == "by tag" else frame.sort_values("Zeit", ascending=order == "by time")
    slow = np.where(np.arange(60) % 3, np.nan, np.arange(60))
    assert read(frame, suffix) == dn.Dataset({"FT1": X, "TT2": slow}, 60)


@pytest.mark.parametrize("tag", ["Tag", "Bezeichnung"])
def test_tags_between_each_other_are_interpolated_with_a_warning(read, tag):
    frame = long(30, names=(tag, "time", "value"))
    with pytest.warns(errors.DataWarning, match="'TT2' lie between those of 'FT1'"):
        data = read(frame)
    assert data == dn.Dataset({"FT1": X, "TT2": [np.nan, *np.arange(59) + 0.5]}, 60)
    assert read(frame, resample=30)["TT2"][1:4].tolist() == [0, 0.5, 1]


def test_quality_text_tags_repeats_and_numbered_sensors(read):
    frame = long().assign(Unit="m", Quality="Good")
    frame.iloc[7, -1] = "Bad_NoData"
    valve = frame[:60].assign(Tag="XV3", Value="OPEN")
    data = read(pd.concat([frame, frame[:2], valve]).sort_values("Timestamp"))
    assert data == dn.Dataset({"FT1": WITH_GAP["x"], "TT2": range(60)}, 60)
    numbered = long(names=("sensor_id", "time", "T")).assign(sensor_id=[4] * 60 + [5] * 60, RH=1.5)
    assert list(read(numbered)) == ["4.T", "4.RH", "5.T", "5.RH"]


def test_a_state_beside_a_signal_is_no_tag(read):
    for name in "mode", "name":
        frame = pd.DataFrame({"time": MINUTES, name: ["auto"] * 40 + ["hand"] * 20, "Value": X})
        assert read(frame) == dn.Dataset({"Value": X}, 60)


def test_each_signal_may_have_a_time_column_before_it(read):
    for times in MINUTES.astype(str), 60 * np.arange(60):
        rows = [[times[k], X[k], *([times[2 * k], k] if k < 30 else ["", ""])] for k in range(60)]
        data = read(pd.DataFrame(rows, columns=["Time", "x", "Time", "y"]))
        assert data["x"].tolist() == X.tolist()
        np.testing.assert_array_equal(data["y"][:5], [0, np.nan, 1, np.nan, 2])


def test_rows_that_only_note_an_event_are_left_out(read):
    rows = [f"{t:%m/%d/%y %I:%M:%S %p},{x},," for t, x in zip(MINUTES, X, strict=True)]
    rows.insert(3, "03/15/24 11:32:17 PM,,Logged,")
    rows.append("03/16/24 12:29:41 AM,,,Logged")
    header = '"Plot Title: shed"\n"#","Date Time, GMT+01:00","x","Host Connected","Stopped"\n'
    data = read(header + "".join(f"{k + 1},{row}\n" for k, row in enumerate(rows)))
    assert (data["x"].tolist(), data.dt, list(data)) == (X.tolist(), 60, ["#", "x"])


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("mark", ".,")
def test_labview_files_with_and_without_a_time_column(read, timed, mark):
    head = "LabVIEW Measurement\t\n***End_of_Header***\t\n\t\nChannels\t1\t\nSamples\t60\t\n"
    head += "Delta_X\t0.250000\t\n***End_of_Header***\t\t\nX_Value\tx\tComment\n"
    rows = "".join(f"{k / 4 if timed else ''}\t{x:.6f}\n" for k, x in enumerate(X))
    text = (head + rows).replace(".", mark)
    assert read(text, "lvm") == dn.Dataset({"x": X}, 0.25)
    assert read(text, "lvm", names=["t", "y", "note"]) == dn.Dataset({"y": X}, 0.25)


def test_a_solvers_steps_and_events_are_resampled(read):
    small = [0, 0.001, 0.002, 0.004, 0.008, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 3]
    times = np.array([*small, *np.add(3, small)])
    frame = pd.DataFrame({"time": times, "ramp": 2 * times, "step": np.repeat([0, 1], 13)})
    data = read(frame, resample=0.1)
    np.testing.assert_allclose(data["ramp"], 2 * data.time)
    assert data["step"].tolist() == [0] * 30 + [1] * 31
    with pytest.raises(errors.DataError, match=r"repeats a time.*resample="):
        read(frame)


def test_a_record_that_begins_with_a_long_gap_comes_back(tmp_path):
    late = np.append(np.full(900, np.nan), X)
    for signals in {"a": late}, {"a": late, "b": late}, {"a": np.arange(960), "b": late}:
        dn.Dataset(signals).to_csv(tmp_path / "late.csv")
        assert dn.read_data(tmp_path / "late.csv") == dn.Dataset(signals)


def test_parquet_keeps_its_types_and_its_index(tmp_path, monkeypatch):
    frame = pd.DataFrame({"x": X, "on": pd.array([True, None] * 30), "note": "ok, fine"}, MINUTES)
    frame[KEPT].to_parquet(tmp_path / "log.parquet")
    data = dn.read_data(tmp_path / "log.parquet")
    assert data == dn.Dataset({**WITH_GAP, "on": [1, np.nan] * 30}, 60)
    assert data == dn.Dataset(frame[KEPT].drop(columns="note"))
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(errors.MissingPackageError, match=r"dynnet\[parquet\]"):
        dn.read_data(tmp_path / "log.parquet")


def test_structs_on_different_clocks_are_not_merged(read):
    time = np.arange(60.0)
    for other in {"y": X, "Ts": 0.1}, {"y": X[:20], "Ts": 0.5}, {"y": X, "time": 2 * time}:
        variables = {"est": {"u": X, "Ts": 0.5}, "val": other}
        with pytest.raises(errors.DataError, match=r"'est', 'val'.*different clocks.*sheet='est'"):
            read(variables, "mat")
        assert read(variables, "mat", sheet="est") == dn.Dataset({"u": X}, 0.5)
    same = {"a": {"time": time, "u": X}, "b": {"time": time, "y": X}}
    assert read(same, "mat") == dn.Dataset({"u": X, "y": X}, 1)
    with pytest.warns(errors.DataWarning, match="'t_u', 't_y' look like different clocks"):
        read({"t_u": time, "u": X, "t_y": 2 * time, "y": X}, "mat")


def with_object(kind, **variables):
    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    def flags(code):
        return element(6, struct.pack("<II", code, 0))

    ids = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"") + element(6, bytes(24))
    names = b"".join(element(1, name) for name in (b"when", b"MCOS", kind))
    stream = io.BytesIO()
    matlab.savemat(stream, variables)
    return stream.getvalue() + 2 * element(14, flags(17) + names + element(14, ids))


def test_objects_and_sparse_matrices_beside_the_vectors_are_left_out(read):
    content = with_object(b"string", x=X, A=sparse.csc_matrix(sparse.eye(50_000)))
    assert read(content, "mat") == dn.Dataset({"x": X})
    with pytest.warns(errors.DataWarning, match="datetime"):
        read(with_object(b"datetime", x=X), "mat")
    with pytest.raises(errors.DataError, match="Only MATLAB can read its timetable"):
        read(with_object(b"timetable"), "mat")


def test_a_mat_file_of_version_7_3(read, tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        log = file.create_group("log")
        log["x"], log["gain"] = X[KEPT][None], [[2.0]]
        log["time"] = np.transpose([list(str(one).encode()) for one in MINUTES[KEPT]]).astype("u2")
        log["time"].attrs["MATLAB_class"] = np.bytes_("char")
        file["note"] = np.zeros((1, 59), "u4")
        file["note"].attrs["MATLAB_object_decode"] = 3
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/x")
    header = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM"
    assert read(header + (tmp_path / "new.mat").read_bytes()[128:], "mat") == WITH_GAP
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file.create_dataset("x", (1, 10**11), "f8", chunks=(1, 1000))
    with pytest.raises(errors.LimitError):
        read(header + (tmp_path / "new.mat").read_bytes()[128:], "mat")


@pytest.mark.parametrize("suffix", ["mat", "npz", "parquet"])
def test_a_small_file_that_unpacks_to_too_much_is_refused(read, monkeypatch, suffix):
    monkeypatch.setattr(limits, "memory", lambda: 10**7)
    values = {"x": np.zeros(10**6, "u1")}
    content = {"mat": {"s": values}, "npz": values, "parquet": pd.DataFrame(values)}[suffix]
    with pytest.raises(errors.LimitError, match="needs about"):
        read(content, suffix)


def test_a_struct_is_sized_before_it_is_unpacked(read, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 10**6)
    monkeypatch.setattr(matlab, "loadmat", pytest.fail)
    with pytest.raises(errors.LimitError, match="Unpacking"):
        read({"s": {"x": np.zeros(10**6, "u1")}}, "mat")


def test_reading_in_threads_leaves_the_warnings_filters_alone(read, tmp_path):
    read({"x": np.random.default_rng(0).normal(size=50_000)}, "mat")
    read(book([["when", "x"], *([datetime.time(0, k), k] for k in range(60))]), "xlsx")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(dn.read_data, [tmp_path / "log.mat", tmp_path / "log.xlsx"] * 12))
    assert warnings.filters == before


@pytest.mark.parametrize("style", ["%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_dates_written_as_numbers_are_dates(read, style):
    frame = pd.DataFrame({"Time": MINUTES.strftime(style).astype(int), "x": X})[KEPT]
    assert dn.Dataset(frame) == read(frame) == read(frame, "xlsx") == read(frame, "mat") == WITH_GAP
    with pytest.raises(errors.DataError, match="hhmmss"):
        read(frame.assign(Time=(MINUTES[KEPT] + pd.Timedelta(hours=5)).strftime("%H%M%S")))


def test_a_date_and_a_time_apart_keep_a_gap_of_whole_days(read):
    stamps = pd.date_range("2024-03-15", periods=84, freq="2h").delete(range(24, 48))
    frame = pd.DataFrame({"Date": stamps.normalize(), "Time": stamps.strftime("%H:%M"), "x": X})
    expected = dn.Dataset({"x": np.insert(X, 24, [np.nan] * 24)}, 7200)
    assert dn.Dataset(frame) == read(frame, "parquet") == expected
    assert read(frame.assign(Date=stamps.strftime("%Y%m%d"))) == expected
    started = stamps.floor("5D").astype(str)
    assert read(pd.DataFrame({"Started": started, "Logged": stamps, "x": X})) == expected


def test_stamps_that_arrow_holds():
    frame = pd.DataFrame({"time": MINUTES, "x": X})[KEPT].convert_dtypes(dtype_backend="pyarrow")
    assert dn.Dataset(frame) == WITH_GAP


def test_what_is_left_out_of_an_archive_is_named(read):
    record = {"time": 60 * np.flatnonzero(KEPT), "x": X[KEPT]}
    for name, other in {"w": np.ones(200), "meta": {"rig": 4}}.items():
        with pytest.warns(errors.DataWarning, match=f"'{name}'.*left out"):
            assert read({**record, name: other}, "npz") == WITH_GAP


def test_simulinks_signals_go_by_their_labels(read):
    signals = np.array([(X, "u"), (2 * X, "y")], dtype=[("values", "O"), ("label", "O")])
    scope = {"Scope": {"time": np.arange(60) / 2, "signals": signals}}
    assert read(scope, "mat") == dn.Dataset({"u": X, "y": 2 * X}, 0.5)


def test_a_unit_in_every_cell_is_taken_off(read):
    frame = pd.DataFrame({"time": 60 * np.arange(60), "x": [f"{x} %" for x in X]})
    assert read(frame[KEPT]) == WITH_GAP


@pytest.mark.parametrize(
    "quality", [("Quality", 192, 0), ("IsGood", True, False), ("Q", "OK", "BAD")]
)
def test_a_bad_quality_is_a_gap_and_a_unit_is_no_tag(read, quality):
    name, good, bad = quality
    frame = long(names=("Messstelle", "time", "Value")).assign(
        **{name: [good] * 7 + [bad] + [good] * 112}
    )
    frame.insert(0, "Unit", ["m"] * 60 + ["K"] * 60)
    assert read(frame) == dn.Dataset({"FT1": WITH_GAP["x"], "TT2": range(60)}, 60)


def test_tags_with_jitter_keep_their_readings_and_cycling_states_are_no_tags(read):
    frame = long()
    frame["Timestamp"] += pd.to_timedelta(np.random.default_rng(0).integers(-6, 7, 120), unit="s")
    data = read(frame)
    assert (data["FT1"].tolist(), data["TT2"].tolist()) == (X.tolist(), list(range(60)))
    for name, states in ("Name", ["fill"] * 5 + ["drain"] * 5), ("Mode", ["on", "off"] * 5):
        assert read(pd.DataFrame({"time": MINUTES, name: states * 6, "x": X})[KEPT]) == WITH_GAP


def test_coarse_stamps_are_not_resampled_in_silence(read):
    with pytest.warns(errors.DataWarning, match="too coarse"):
        read(pd.DataFrame({"time": np.arange(60) // 3, "x": X}), resample=1 / 3)
