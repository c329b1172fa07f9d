"""Networks and their reports as versioned JSON. `docs/files.md` describes the format.

A report is written field by field, and read back by the types that its class declares. A field
that is added later therefore needs a default, and any other change needs a migration.
"""

import hashlib
import json
import math
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import attrs
import numpy as np

from dynnet import files
from dynnet.errors import DynnetError, FormatError, LimitError, listed
from dynnet.model.by_name import ByName
from dynnet.model.declaration import checked_nodes, declare
from dynnet.model.description import Model
from dynnet.model.edges import Edge, Known, Parametrised, Unknown
from dynnet.model.edits import with_operating_point
from dynnet.model.physical.declaration import require_valid
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.sensors import with_sensors
from dynnet.numerics.arrays import frozen

FORMAT = "dynnet"
VERSION = 3

_MEMORY_PER_BYTE = 20
_EDGE_KINDS: dict[str, type[Known | Parametrised]] = {"known": Known, "parametrised": Parametrised}
_NOT_FINITE = "nan", "inf", "-inf"
_FAULTS = DynnetError, LookupError, TypeError, ValueError, ArithmeticError, RecursionError
_MODEL_FIELDS = (
    *("nodes", "dt", "G", "R", "H", "noise_covariance", "leading", "operating_point"),
    *("sensor_noise", "sensor_stderr", "hidden"),
)
_COUNTS = "num", "den", "delay"
_ARRAYS = "num", "den", "num_stderr", "den_stderr"


def save(path: files.PathLike, kind: str, model: Model | PhysicalModel, report: object) -> None:
    """Write a network of some `kind` with its report, which may be `None`."""
    content = {"kind": kind, "network": _written(model), "report": _written(report)}
    try:
        text = json.dumps(content, allow_nan=False)
        _parts(json.loads(text), VERSION, type(model), type(report))
    except _FAULTS as error:
        raise FormatError(
            f"This network would not load again: {error}. Nothing was written."
        ) from error
    document = {"format": FORMAT, "version": VERSION, **content, "sha256": _digest(content)}
    lines = (f"{json.dumps(key)}: {_indented(value, 2)}" for key, value in document.items())
    files.write_atomically(path, ["{\n", ",\n".join(lines), "\n}\n"])


def load(
    path: files.PathLike,
    kinds: Mapping[str, tuple[type, type]],
    restore: Callable[[str, Any, Any], object],
) -> object:
    """What `restore` makes of the kind, model and report. `kinds` has the last two's types."""
    file = files.checked_path(path)
    raw = files.read_bytes(file, _MEMORY_PER_BYTE)
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise FormatError(
            f"{file.name} is no saved network, or it is truncated: it is not valid JSON ({error}). "
            "Measurements are opened with read_data."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise FormatError(f"{file.name} is JSON, but no network that dynnet saved. Check the path.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise FormatError(
            f"{file.name} has format version {version}, which is newer than the {VERSION} that "
            "this dynnet reads. Upgrade dynnet."
        )
    try:
        _require_known(document, ("format", "version", "kind", "network", "report", "sha256"))
        content = {key: document[key] for key in ("kind", "network", "report")}
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
        if "sha256" in document and document["sha256"] != _digest(content):
            raise ValueError("its checksum does not match; after an edit, delete the sha256 entry")
        return restore(content["kind"], *_parts(content, version, *kinds[content["kind"]]))
    except _UnknownField as error:
        raise FormatError(
            f"{file.name} has {error}, which this dynnet does not know and would drop. Upgrade "
            "dynnet or, if the file was edited, correct that name."
        ) from None
    except LimitError:
        raise
    except _FAULTS as error:
        cause = f"{error} is missing" if type(error) is KeyError else str(error).rstrip(".")
        raise FormatError(f"{file.name} is damaged: {cause}. Restore it from a copy.") from error


class _UnknownField(ValueError):
    """An entry that nothing would read."""


def _require_known(value: Any, fields: Iterable[str]) -> None:
    if unknown := set(dict.keys(value)).difference(fields):
        raise _UnknownField(f"the field {min(unknown)!r:.60} beside {listed(fields, 3)}")


def _parts(content: Any, version: int, model_type: type, report_type: type) -> tuple[Any, Any]:
    """The model and the report."""
    if content["kind"] == "identified":
        _migrate(content["report"], version)
    model = _read(content["network"], model_type)
    if isinstance(model, PhysicalModel):
        require_valid(model)
    return model, _read(content["report"], report_type)


def _migrate(report: Any, version: int) -> None:
    """Format 1 has the covariance as one matrix. Up to 2, `safeguard` is whatever was passed."""
    if version <= 2:
        report["settings"]["safeguard"] = bool(report["settings"]["safeguard"])
    if version == 1 and (likelihood := dict(report).get("likelihood")) is not None:
        places = list(range(len(likelihood["coefficients"])))
        whole = dict.pop(likelihood, "covariance")
        likelihood["covariance_blocks"] = [{"places": places, "values": whole}]


def _digest(content: object) -> str:
    return hashlib.sha256(
        json.dumps(content, sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()


def _indented(value: Any, levels: int, margin: str = "") -> str:
    """JSON with a line for each edge or record, which is what a reader or a diff wants."""
    nested = isinstance(value, dict) or (
        isinstance(value, list) and any(isinstance(one, dict) for one in value)
    )
    if not (levels and value and nested):
        return json.dumps(value, allow_nan=False)
    inner = margin + "  "
    if isinstance(value, dict):
        parts = [f"{json.dumps(k)}: {_indented(v, levels - 1, inner)}" for k, v in value.items()]
    else:
        parts = [_indented(one, levels - 1, inner) for one in value]
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return f"{opening}\n{inner}" + f",\n{inner}".join(parts) + f"\n{margin}{closing}"


def _written(value: Any) -> Any:
    if isinstance(value, Model):
        return _written_model(value)
    if isinstance(value, np.ndarray):
        return {"shape": list(value.shape), "values": _written(value.ravel().tolist())}
    if attrs.has(type(value)):
        fields = attrs.fields(type(value))
        return {field.alias: _written(getattr(value, field.name)) for field in fields}
    if isinstance(value, Mapping):
        return _written(list(value.items()))
    if isinstance(value, tuple | list):
        return [_written(one) for one in value]
    if isinstance(value, np.generic):
        value = value.item()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _written_model(model: Model) -> dict[str, Any]:
    G, R, H = (
        [{"source": key[0], "target": key[1], **_written_edge(edge)} for key, edge in edges.items()]
        for edges in model.matrices
    )
    covariance = model.noise_covariance
    sensors = dict.fromkeys(dict(model.sensor_noise or ()), "unknown") | model.sensor_variances
    return {
        "nodes": list(model.nodes),
        "dt": model.dt,
        "G": G,
        "R": R,
        "H": None if model.H is None else H,
        "noise_covariance": None if covariance is None else covariance.tolist(),
        "leading": _written(model.leading),
        "operating_point": dict(model.operating_point),
        "sensor_noise": None if model.sensor_noise is None else sensors,
        "sensor_stderr": {node: _written(error) for node, error in model.sensor_stderr},
        "hidden": list(model.hidden),
    }


def _written_edge(edge: Edge) -> dict[str, Any]:
    if isinstance(edge, Unknown):
        return {"kind": "unknown", "num": edge.num, "den": edge.den, "delay": edge.delay}
    arrays = {name: getattr(edge, name) for name in _ARRAYS}
    if (covariance := edge.covariance) is not None:
        arrays["covariance"] = covariance[edge.delay :, edge.delay :]
    return {
        "kind": "known" if isinstance(edge, Known) else "parametrised",
        **{name: _written(array.tolist()) for name, array in arrays.items() if array is not None},
        **({"reads_sensor": True} if edge.reads_sensor else {}),
    }


def _read(value: Any, kind: Any) -> Any:
    """`value` from JSON as the type `kind`, or an error if it is not one."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if hasattr(origin, "__value__"):
        origin = typing.get_origin(origin.__value__)
    if origin in (typing.Union, types.UnionType):
        optional = value is None and type(None) in parts
        return None if optional else _read(value, next(p for p in parts if p is not type(None)))
    if kind is Model:
        return _read_model(value)
    if origin is np.ndarray:
        _require_known(value, ("shape", "values"))
        return frozen(np.reshape(_read(value["values"], tuple[float, ...]), value["shape"]))
    if origin in (tuple, dict, Mapping) and not isinstance(value, list):
        raise TypeError(f"{value!r:.40} is no list")
    if origin is tuple:
        kinds = [parts[0]] * len(value) if parts[-1] is ... else parts
        return tuple(_read(one, own) for one, own in zip(value, kinds, strict=True))
    if origin in (dict, Mapping):
        pairs = [(_read(key, parts[0]), _read(one, parts[1])) for key, one in value]
        return ByName("signal", pairs) if origin is Mapping and parts[0] is str else dict(pairs)
    if attrs.has(kind) and isinstance(value, dict):
        hints = _hints(kind)
        _require_known(value, [field.alias for field in attrs.fields(kind)])
        given = (field for field in attrs.fields(kind) if field.alias in value)
        return kind(**{one.alias: _read(value[one.alias], hints[one.name]) for one in given})
    if kind is float and (type(value) in (int, float) or value in _NOT_FINITE):
        return float(value)
    if (value in parts) if origin is typing.Literal else (type(value) is kind):
        return value
    raise TypeError(f"{value!r:.40} is no {getattr(kind, '__name__', kind)}")


_hints = cache(typing.get_type_hints)


def _read_model(value: Any) -> Model:
    _require_known(value, _MODEL_FIELDS)
    G, R, H = (
        None
        if value[matrix] is None
        else {(one["source"], one["target"]): _read_edge(one) for one in value[matrix]}
        for matrix in "GRH"
    )
    covariance = value["noise_covariance"]
    model = declare(
        G or {}, R, H, None if covariance == [] else covariance, value["nodes"], value["dt"]
    )
    if value["leading"] is not None:
        model = attrs.evolve(model, leading=checked_nodes(model, value["leading"], "leading"))
    return _with_sensors(with_operating_point(model, value["operating_point"]), value)


def _with_sensors(model: Model, value: Any) -> Model:
    """Formats 1 and 2 have none of these entries."""
    noise = value.get("sensor_noise")
    if noise is not None:
        noise = {node: Unknown() if one == "unknown" else one for node, one in dict(noise).items()}
    errors = {node: _read(one, float) for node, one in dict(value.get("sensor_stderr", {})).items()}
    return with_sensors(model, noise, _read(value.get("hidden", []), tuple[str, ...]), errors)


def _read_edge(value: Any) -> Edge:
    if value["kind"] == "unknown":
        _require_known(value, ("source", "target", "kind", *_COUNTS))
        return Unknown(*(value[name] for name in _COUNTS))
    _require_known(value, ("source", "target", "kind", *_ARRAYS, "covariance", "reads_sensor"))
    num, den, num_stderr, den_stderr = (_read(value.get(n, []), tuple[float, ...]) for n in _ARRAYS)
    aligned = (len(num_stderr), len(den_stderr)) in ((0, 0), (len(num), len(den)))
    if not (num and den[:1] == (1.0,) and aligned and np.isfinite(num + den).all()):
        raise ValueError(f"the edge from {value['source']!r} to {value['target']!r} is not valid")
    reads_sensor = _read(value.get("reads_sensor", False), bool)
    if reads_sensor and value["kind"] != "known":
        raise ValueError(f"the edge from {value['source']!r} reads a sensor, but is not known")
    edge = _EDGE_KINDS[value["kind"]].of(num, den, None, num_stderr, den_stderr, reads_sensor)
    if "covariance" not in value:
        return edge
    size = len(num) - edge.delay + len(den)
    rows = _read(value["covariance"], tuple[tuple[float, ...], ...])
    return edge.with_covariance(np.reshape(rows, (size, size)))
