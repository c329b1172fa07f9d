import contextlib
import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path

import attrs
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dynnet as dn
from dynnet import errors
from dynnet.model.edges import Valued
from dynnet.network import loading
from dynnet.physical import network as physical
from tests import plants

FORMAT_1 = Path(__file__).parent / "saved" / "format_1.json"
FORMAT_2 = FORMAT_1.with_name("format_2.json")
FORMAT_3 = FORMAT_1.with_name("format_3.json")
with_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)


def bits(value):
    """Everything in an object, with floats as their exact hexadecimal."""
    if isinstance(value, np.ndarray):
        return value.shape, bits(value.ravel().tolist())
    if isinstance(value, Valued) or attrs.has(type(value)):
        return type(value), [
            bits(getattr(value, field.name)) for field in attrs.fields(type(value))
        ]
    if isinstance(value, Mapping):
        return [(key, bits(one)) for key, one in value.items()]
    if isinstance(value, tuple | list):
        return [bits(one) for one in value]
    return float(value).hex() if isinstance(value, float) else value


def networks(tank):
    net = tank.renamed({"tank": '=<ü> "$\n'})
    frame = net.simulate(600, seed=0).to_frame()
    frame.iloc[200, 0], frame.iloc[400, 1] = np.nan, 99
    graph = net.structure(keep_noise=False)
    six = dn.catalog.six_node([])
    with warnings.catch_warnings(action="ignore"):
        return [
            net,
            graph,
            net.with_noise({}),
            plants.room(),
            plants.room().structure(),
            net.with_sensor_noise({}),
            six.with_leading(["w1", "w6", "w3", "w4"]),
            six.allocate_excitation(),
            six.immerse(["w1", "w2", "w4", "w5"]),
            graph.estimate_noise_rank(frame),
            graph.estimate_noise_topology(frame, "glasso"),
            graph.identify_multistep(frame),
            graph.identify(frame),
            graph.identify(frame, route="sparse"),
            graph.identify(frame, rows=["pump"]),
            net.with_noise({}).refine(frame),
        ]


def test_every_kind_of_network_comes_back_bit_for_bit(tank, tmp_path):
    for net in networks(tank):
        net.save(tmp_path / "net.json")
        loaded = dn.load(tmp_path / "net.json")
        assert loaded == net
        assert bits(loaded) == bits(net)
        assert str(loaded) == str(net)
        json.loads((tmp_path / "net.json").read_text(), parse_constant=pytest.fail)
    assert os.listdir(tmp_path) == ["net.json"]


def test_a_file_of_format_1_opens_whole(tmp_path):
    fit = dn.load(FORMAT_1)
    stored = json.loads(FORMAT_1.read_text())
    assert fit.G["pump", "tank"].num.tolist() == stored["network"]["G"][0]["num"]
    assert fit.G["pump", "tank"].den[1] == pytest.approx(-0.7, abs=0.05)
    assert fit.frequency_response(("pump", "tank")).magnitude_band is not None
    # Format 2 keeps this one matrix in blocks.
    covariance = stored["report"]["likelihood"].pop("covariance")
    assert list(fit.report.likelihood.covariance.shape) == covariance["shape"]
    assert fit.report.likelihood.covariance.ravel().tolist() == covariance["values"]
    assert_saved_again(fit, stored, tmp_path)


def test_a_file_of_format_2_opens_whole(tmp_path):
    fit = dn.load(FORMAT_2)
    assert fit.report.route.name == "sparse"
    assert_saved_again(fit, json.loads(FORMAT_2.read_text()), tmp_path)


def test_a_file_of_format_3_opens_whole(tmp_path):
    net = dn.load(FORMAT_3)
    assert (net.hidden, list(net.sensor_noise)) == (("wall",), ["room"])
    assert net.G["room", "valve"].reads_sensor
    assert "±" in str(net).partition("Sensor noise")[2]
    assert_saved_again(net, json.loads(FORMAT_3.read_text()), tmp_path)


def test_older_files_leave_the_sensors_open():
    for path in (FORMAT_1, FORMAT_2):
        net = dn.load(path).with_edges()
        assert (net.sensor_noise, net.hidden) == (None, ())


def assert_saved_again(fit, stored, folder):
    fit.save(folder / "again.json")
    assert_holds(
        json.loads((folder / "again.json").read_text()), stored | {"sha256": ..., "version": ...}
    )


def assert_holds(new, old):
    """A later format may add entries, and must keep these."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert old is ... or new == old


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "truncated"),
        (lambda text: '{"nodes": []}', "no network that dynnet saved"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer.*Upgrade"),
        (lambda text: text.replace('"dt": 0.5', '"dt": 0.6'), "checksum"),
        (lambda text: "[" * 100_000, "not valid JSON"),
    ],
)
def test_a_wrong_file_gets_a_clear_error(tmp_path, change, message):
    (tmp_path / "net.json").write_text(change(FORMAT_1.read_text()))
    with pytest.raises(errors.FormatError, match=message):
        dn.load(tmp_path / "net.json")


@with_files
@given(st.data())
def test_a_damaged_file_gives_the_same_network_or_an_error(tmp_path, source):
    content = bytearray(FORMAT_1.read_bytes())
    place = source.draw(st.integers(0, len(content) - 1))
    content[place : place + source.draw(st.integers(0, 3))] = source.draw(
        st.binary(max_size=2) | st.sampled_from([b"1", b"-", b" ", b'"', b"e"])
    )
    (tmp_path / "net.json").write_bytes(content)
    with contextlib.suppress(dn.DynnetError):
        assert bits(dn.load(tmp_path / "net.json")) == bits(dn.load(FORMAT_1))


@with_files
@given(st.data(), st.sampled_from([None, "x", -1, 1e300, [], {}, [[]], True]))
def test_a_bad_edit_gives_a_network_or_a_dynnet_error(tmp_path, source, value):
    document = json.loads(FORMAT_1.read_text())
    del document["sha256"]
    parent, key = document, source.draw(st.sampled_from(["network", "report"]))
    while (
        isinstance(child := parent[key], dict | list) and child and source.draw(st.integers(0, 5))
    ):
        parent, key = (
            child,
            source.draw(
                st.sampled_from(list(child if isinstance(child, dict) else range(len(child))))
            ),
        )
    parent[key] = value
    (tmp_path / "net.json").write_text(json.dumps(document))
    with contextlib.suppress(errors.FormatError):
        assert "tank" in dn.load(tmp_path / "net.json").nodes


def test_a_failed_write_leaves_the_old_file(tank, tmp_path, monkeypatch):
    (tmp_path / "net.json").write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    for write in (tank.save, tank.simulate(5).to_csv, tank.summary().to_csv):
        with pytest.raises(errors.FileError, match="No space"):
            write(tmp_path / "net.json")
    assert [(one.name, one.read_text()) for one in tmp_path.iterdir()] == [("net.json", "old")]


@pytest.mark.parametrize("path", sorted(FORMAT_1.parent.iterdir()), ids=lambda path: path.stem)
def test_a_saved_file_of_every_kind_opens_whole(path, tmp_path):
    stored, net = json.loads(path.read_text()), dn.load(path)
    if stored["version"] == 1 and (stored["report"] or {}).get("likelihood"):
        del stored["report"]["likelihood"]["covariance"]
    assert_saved_again(net, stored, tmp_path)
    assert str(dn.load(tmp_path / "again.json")) == str(net)


def test_the_saved_files_cover_every_kind():
    kinds = {json.loads(path.read_text())["kind"] for path in FORMAT_1.parent.iterdir()}
    assert kinds == {"network", *loading._KINDS, *physical.KINDS}


@pytest.mark.parametrize("name", ["format_2", "format_3_physical", "format_2_allocated"])
def test_a_field_that_would_be_dropped_is_refused(tmp_path, name):
    document = json.loads(FORMAT_1.with_stem(name).read_text())
    del document["sha256"]

    def records(value):
        if isinstance(value, dict):
            yield value
            value = list(value.values())
        for one in value[:12] if isinstance(value, list) else ():
            yield from records(one)

    for record in list(records(document)):
        record["hiden"] = 1
        (tmp_path / "net.json").write_text(json.dumps(document))
        with pytest.raises(errors.FormatError, match="'hiden'"):
            dn.load(tmp_path / "net.json")
        del record["hiden"]


def test_whatever_saves_loads(tank, tmp_path):
    fit = tank.identify_multistep(tank.simulate(600, seed=0), np.int64(8), safeguard=0)
    fit.save(tmp_path / "fit.json")
    assert dn.load(tmp_path / "fit.json").report.settings == fit.report.settings
    odd = dn.IdentifiedNetwork(fit._model, attrs.evolve(fit.report, samples=("many",)))
    with pytest.raises(errors.FormatError, match="would not load again"):
        odd.save(tmp_path / "fit.json")
    assert dn.load(tmp_path / "fit.json") == fit


def test_a_pipe_is_written_to_and_a_private_file_stays_private(tank, tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    tank.simulate(2).to_csv(tmp_path / "pipe")
    assert os.read(reader, 100).startswith(b"time,pump")
    os.close(reader)
    tank.save(tmp_path / "net.json")
    (tmp_path / "net.json").chmod(0o600)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    tank.save(tmp_path / "net.json")
    assert modes == [(tmp_path / "net.json").stat().st_mode & 0o777] == [0o600]


@pytest.mark.parametrize("name", ["loop", "~$book/a", "a\0b", "x" * 300, "."])
def test_an_odd_path_gives_a_file_error(tank, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    os.symlink("loop", "loop")
    for job in tank.save, dn.load, dn.read_data:
        with pytest.raises(errors.FileError):
            job(name)
