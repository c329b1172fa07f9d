import contextlib
import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import io as matlab

import dynnet as dn
from dynnet import errors, limits

CLEAN = "time,pump,tank °C\n0,1.5,20.25\n0.5,-2.125,1021.5\n1,0.001,22\n1.5,4,23.75\n"
EXPECTED = dn.Dataset({"pump": [1.5, -2.125, 0.001, 4], "tank °C": [20.25, 1021.5, 22, 23.75]}, 0.5)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
with_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)


@pytest.fixture
def read(tmp_path):
    def read(content, name="log.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return dn.read_data(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", " , ", "|")),
        EUROPEAN,
        EUROPEAN.replace(";", "\t").replace("1021", "1.021"),
        "sep=;\n" + EUROPEAN,
        CLEAN.replace("tank °C", '"tank °C"').replace(",", "   "),
        CLEAN.replace("1021.5", '"1,021.5"'),
        'Rig 4, Monday\n\n# a "comment\nRate,2\n,,\n' + CLEAN,
        CLEAN.replace("°C\n", "°C\ns,l/min,°C\n"),
        CLEAN.replace("\n1,", "\n# valve opened\n1,") + "End of log\n",
        "# " + CLEAN,
        "note," + CLEAN.replace("\n", "\nok,", 4),
    ],
)
def test_a_file_as_people_save_it_gives_the_clean_numbers(read, content):
    assert read(content, "LOG.TXT") == EXPECTED


def test_without_a_header_the_names_are_asked_for(read):
    bare = CLEAN.split("\n", 1)[1]
    assert read(bare, names=["time", *EXPECTED]) == EXPECTED
    with pytest.raises(errors.DataError, match=r"log\.csv.*names=.*3 columns"):
        read(bare)


def test_workbooks_and_arrays(tmp_path):
    frame = EXPECTED.to_frame().assign(time=EXPECTED.time)
    frame.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    plain = EXPECTED.renamed({"tank °C": "tank"})
    matlab.savemat(
        tmp_path / "b.MAT", {"log": dict(plain), "Ts": 0.5, "note": "hi"}, appendmat=False
    )
    np.savez(tmp_path / "c.npz", t=plain.time, **plain)
    np.savez(tmp_path / "d.npz", frame.to_numpy())
    assert dn.read_data(tmp_path / "a.xlsx") == EXPECTED
    assert dn.read_data(tmp_path / "b.MAT") == dn.read_data(tmp_path / "c.npz") == plain
    assert dn.read_data(tmp_path / "d.npz", names=["pump", "tank", "time"]) == plain
    with pd.ExcelWriter(tmp_path / "e.xlsx") as book:
        for sheet in ("Monday", "Friday"):
            frame.to_excel(book, sheet_name=sheet)
    with pytest.raises(errors.DataError, match=r"'Monday', 'Friday'.*sheet="):
        dn.read_data(tmp_path / "e.xlsx")
    assert dn.read_data(tmp_path / "e.xlsx", sheet="Friday") == EXPECTED


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%Y %H:%M",
        "%H:%M:%S",
    ],
)
def test_date_times_give_seconds_and_a_skipped_sample_a_gap(read, style):
    start = datetime.datetime(2024, 1, 31, 23, 54)
    rows = [f"{start + datetime.timedelta(minutes=2 * k):{style}};{k}" for k in (0, 1, 2, 3, 5, 6)]
    assert read("\n".join(["when;x", *rows])) == dn.Dataset({"x": [0, 1, 2, 3, np.nan, 5, 6]}, 120)


@pytest.mark.parametrize(
    ("content", "message", "settled", "values"),
    [
        (
            "d,x\n01/02/2024,1\n02/02/2024,2\n03/02/2024,3\n",
            "dayfirst=",
            {"dayfirst": True},
            [1, 2, 3],
        ),
        ("x;y\n1,234;1\n2,500;2\n", "decimal=", {"decimal": ","}, [1.234, 2.5]),
        ("x;y\n1.234;1\n2.500;2\n", "decimal=", {"decimal": ","}, [1234, 2500]),
        ("x\n1,5\n2,25\n", "decimal=", {"decimal": ","}, [1.5, 2.25]),
        ("time,x\n0,0\n1,1\n1.1,1.1\n3,3\n", "resample=", {"resample": 1}, [0, 1, 2, 3]),
        (
            "time,x\n0,1\n0,2\n1,3\n",
            r"repeats a time at row 1 \(line 3\)",
            {"time": False},
            [1, 2, 3],
        ),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(
    read, content, message, settled, values
):
    with pytest.raises(errors.DataError, match=message):
        read(content)
    np.testing.assert_allclose(read(content, **settled)["x"], values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,x\n0,1\n2,2\n1,3\n", "goes backward at row 2"),
        ("x,y\n1,2\n3,oops\n5,6\n", r"'y' holds 'oops' at row 1 \(line 3\)"),
        ("x,y\n1,2\n3,4\n5\n7,8\n9,10\n", "Line 4 has 1 cells"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "decimal="),
        ("x,x\n1,2\n3,4\n", "Two columns are called 'x'"),
        ("time,x\n0,1\n1,2\n2,3\n1e12,4\n", "jumps by"),
        ("", "no table of numbers"),
    ],
)
def test_faults_are_placed(read, content, message):
    with pytest.raises(errors.DataError, match=message):
        read(content)


def test_markers_become_gaps_and_a_cut_off_line_is_reported(read):
    with pytest.warns(errors.DataWarning, match="Line 7"):
        data = read("x,y,z\n#N/A,1,1\n2,Bad,2\n,3,3\n4,NaN,4\n5,5,5\n6,6")
    expected = {"x": [np.nan, 2, np.nan, 4, 5], "y": [1, np.nan, 3, np.nan, 5], "z": range(1, 6)}
    assert data == dn.Dataset(expected)


def test_jitter_passes_and_a_contradicting_sample_time_does_not(read, tank):
    frame = tank.simulate(300, seed=0).to_frame()
    frame["Time (s)"] = (
        100 + 0.5003 * np.arange(300) + np.random.default_rng(0).uniform(0, 0.1, 300)
    )
    data = read(frame.to_csv(index=False))
    assert (data.dt, data.samples) == (0.5, 300)
    assert tank.validate(data).ok
    frame["Time (s)"] *= 2
    for doubled in (frame, read(frame.to_csv(index=False))):
        with pytest.raises(errors.DataError, match=r"dt=0\.5.*row 0.*dt=1"):
            tank.validate(doubled)


def test_the_short_tclab_runs_read_as_their_authors_saved_them(measured):
    shapes = {}
    for path in (measured / "tclab_short").iterdir():
        names = ["time", "Q1", "Q2", "T1", "T2"] if "no_headers" in path.name else None
        data = dn.read_data(path, names=names)
        plain = np.loadtxt(path, delimiter=",", skiprows=int(names is None))
        np.testing.assert_array_equal(data.to_frame(), plain[:, 1:])
        shapes[path.name[:4]] = data.samples, data.dt
    assert shapes == {"2nd_": (201, 3), "Ener": (599, 1), "Hybr": (201, 3), "data": (599, 1)}


names = st.text(st.sampled_from("atime =<$,;#'\"1°.%-"), min_size=1, max_size=6) | st.just("time")
numbers = st.floats(allow_infinity=False) | st.just(np.nan)


@with_files
@given(
    st.lists(names, min_size=1, max_size=4, unique=True),
    st.sampled_from([None, 1, 0.1, 1 / 3, 2.5e-7]),
    st.data(),
)
def test_a_dataset_comes_back_from_csv_unchanged(tmp_path, names, dt, source):
    signals = {
        name: [*source.draw(st.lists(numbers, min_size=4, max_size=4)), 1.5] for name in names
    }
    data = dn.Dataset(signals, dt)
    data.to_csv(tmp_path / "data.csv")
    assert dn.read_data(tmp_path / "data.csv") == data
    header = pd.read_csv(tmp_path / "data.csv", header=None, dtype=str, keep_default_na=False).iloc[
        0
    ]
    assert not any(cell.startswith(("=", "-")) for cell in header)


@with_files
@given(st.integers(0, len(CLEAN)))
def test_a_truncated_file_gives_its_whole_rows_or_an_error(read, length):
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(dn.DynnetError):
        data = read(CLEAN[:length])
        whole = CLEAN[:length].count("\n") - 1
        for name in data:
            np.testing.assert_array_equal(data[name][:whole], EXPECTED[name][:whole])


@with_files
@given(st.sampled_from(["csv", "xlsx", "npz", "mat"]), st.data())
def test_a_damaged_file_gives_data_or_a_dynnet_error(read, tmp_path, kind, source):
    path, plain = tmp_path / f"sound.{kind}", dict(EXPECTED.renamed({"tank °C": "tank"}))
    if not path.exists():
        {
            "csv": lambda: path.write_text(CLEAN + "2,1,1\n", "utf-8"),
            "xlsx": lambda: pd.DataFrame(plain).to_excel(path, index=False),
            "npz": lambda: np.savez(path, **plain),
            "mat": lambda: matlab.savemat(path, plain, do_compression=True),
        }[kind]()
    content = bytearray(path.read_bytes())
    for place in source.draw(st.lists(st.integers(0, len(content) - 1), min_size=1, max_size=3)):
        content[place] = source.draw(st.sampled_from(b'\x00\xff\n",;:.-e 9') | st.integers(0, 255))
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(dn.DynnetError):
        data = read(bytes(content), f"damaged.{kind}")
        # The binary formats have checksums. In text, a changed digit is just another number.
        assert kind == "csv" or all(np.array_equal(data[name], plain[name]) for name in data)


def test_a_missing_or_oversized_file(tmp_path, read, monkeypatch):
    read(CLEAN)
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'log\.csv'"):
        dn.read_data(tmp_path / "logs.csv")
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    with pytest.raises(errors.LimitError, match="limit is 10"):
        read(CLEAN)


def logged(header, stamp, rows=200):
    return header + "".join(f"{stamp(k)},{k}\n" for k in range(rows))


@pytest.mark.parametrize(
    ("content", "dt"),
    [
        (logged("time,u\n", lambda k: f"{k / 8:.1f}"), 1 / 8),
        (logged("time,u\n", lambda k: f"{k / 60:.2f}"), 1 / 60),
        (logged("time,u\n", lambda k: k + 0.3 * np.sin(k * k)), 1),
        (logged("time,u\n", lambda k: f"{1.7e9 + k / 10:.1f}"), 0.1),
        (logged("Time,u\nmm:ss,V\n", lambda k: f"{k // 60:02}:{k % 60:02}"), 1),
        (logged("time,u\n,TI101\ns,degC\n", str), 1),
        (
            logged(
                '"TOA5","CR1000"\nTIMESTAMP,u\nTS,Volts\n,Avg\n',
                lambda k: f"2024-01-01 0{k // 60}:{k % 60:02}",
            ),
            60,
        ),
        (logged("time,u\n", lambda k: pd.Timedelta(seconds=k / 2)), 0.5),
        (logged("Time,u\n", lambda k: f"{k / 2} sec"), 0.5),
        (logged("time,u\n", lambda k: f"2024-01-01 10:{k // 60:02}:{k % 60:02} CET"), 1),
    ],
    ids=lambda value: str(value)[:24],
)
def test_clocks_as_loggers_write_them(read, content, dt):
    data = read(content)
    assert data.dt == pytest.approx(dt, rel=0.01)
    assert {name: values.tolist() for name, values in data.items()} == {"u": list(range(200))}


def test_a_few_evenly_spread_skips_are_gaps_and_no_slow_clock(read):
    data = read(logged("time,u\n", lambda k: k + (k + 100) // 200, 1000))
    assert (data.dt, np.isnan(data["u"]).sum()) == (1, 5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (logged("time,u\n", lambda k: f"10{k // 60:02}{k % 60:02}"), "hhmmss"),
        (logged("time,u\n", "day{}x".format), "time=False"),
        ("time;u\n1.000;1,5\n1.100;2,5\n1.200;3,5\n", "ambiguous"),
        ("u;y\n0.5;1\n0,5;2\n", "mixes"),
        ("u,y\n1,2\n3,4\ny,u\n7,5\n8,6\n9,7\n", "holds 'y' at row 2"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(errors.DataError, match=message):
        read(content)


def test_a_workbook_with_dates_and_times_apart_and_a_cell_too_narrow(read, tmp_path):
    times = [datetime.time(10, 0, 2 * k) for k in range(3)]
    frame = pd.DataFrame({"Date": datetime.datetime(2024, 1, 1), "Time": times, "u": [1, 2, 3]})
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    assert dn.read_data(tmp_path / "a.xlsx") == dn.Dataset({"u": [1, 2, 3]}, dt=2)
    assert np.isnan(read("u,y\n1,2\n#####,5\n######\n6,7\n")["u"]).tolist() == [False, True, False]
