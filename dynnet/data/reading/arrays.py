"""Files of typed columns: NumPy archives, MATLAB's variables and Parquet."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dynnet import limits
from dynnet.data.clock import is_time, rises_evenly
from dynnet.data.reading.columns import ReadOptions, typed_column
from dynnet.data.reading.matlab import MatlabObject
from dynnet.data.reading.parsing import SPLIT, optional, parsing, require_room
from dynnet.data.reading.tables import LoggedTable, Reader
from dynnet.errors import DataError, DataWarning, listed, unknown_name

_SAMPLE_TIME_NAMES = "dt", "ts"
_ANY_TIME = re.compile(r"(t|[tT]ime)([_\d]\w*)?|\w+_(t|[tT]ime)")
_LEAST_CLOCK = 10
# A value becomes a float, which is copied on its way into a data set.
_BYTES_PER_VALUE = 32
_BYTES_PER_WORD = 200


def npz_variables(content: bytes) -> dict[str, Any]:
    """The arrays of an archive, without those of Python objects, which could run code."""
    variables = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        for name in arrays:
            try:
                variables[name] = arrays[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                message = (
                    f"{name!r} holds Python objects, and is left out. If it is a signal or the "
                    "time, save it as numbers, datetime64 or str."
                )
                warnings.warn(message, DataWarning, stacklevel=4)
    return variables


def parquet_tables(content: bytes, options: ReadOptions) -> list[LoggedTable]:
    """Those of a Parquet file, whose index counts as a column if it has a name or holds times."""
    parquet = optional("pyarrow.parquet", "parquet", "a Parquet file")
    with parsing("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        require_room(sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups)))
        size = _BYTES_PER_VALUE * facts.num_rows * facts.num_columns
        limits.require_memory(size, "Unpacking it", SPLIT)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
        index = (
            frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
        )
        levels = map(index.get_level_values, range(index.nlevels))
        vectors = [(one.name or "", one) for one in levels if one.name or one.dtype.kind != "i"]
        vectors += [(name, one) for name, one in frame.items()]
    if options.names is not None:
        raise DataError("Its columns have names already. Rename them with columns=, not names=.")
    if not vectors or not len(frame):
        raise DataError("It holds no rows of signals. Check the file.")
    columns = [typed_column(str(name), one, options.decimal) for name, one in vectors]
    return Reader(columns, options).tables()


def variable_tables(
    variables: Mapping[str, Any], options: ReadOptions, timed: bool
) -> list[LoggedTable]:
    """Those of some named arrays. `timed` says that the caller gives or chooses the sample time."""
    structs = {name: one for name, one in variables.items() if isinstance(one, dict)}
    if options.sheet is not None and structs:
        if options.sheet not in structs:
            raise unknown_name(options.sheet, structs, "struct", "Correct sheet=.")
        return variable_tables(structs[options.sheet], attrs.evolve(options, sheet=None), timed)
    paths = dict(_leaves(variables, ()))
    objects = {one.kind for one in paths.values() if isinstance(one, MatlabObject)} - {"object"}
    arrays = {path: one for path, one in paths.items() if isinstance(one, np.ndarray)}
    size = sum(
        one.size * (_BYTES_PER_VALUE if one.dtype.kind in "biufmM" else _BYTES_PER_WORD)
        for one in arrays.values()
    )
    limits.require_memory(size, "Reading its arrays", SPLIT)
    if not any(one.size > 1 and one.dtype.kind in "biuf" for one in arrays.values()):
        unread = f" Only MATLAB can read its {listed(sorted(objects))}." * bool(objects)
        raise DataError(
            f"It holds no vectors of real numbers.{unread} Save each signal as a vector."
        )
    tables = _by_clock(arrays, options)
    if (
        objects & {"datetime", "duration"}
        and tables[0].stamps is None
        and not (tables[0].dt or timed)
    ):
        message = (
            "Only MATLAB can read the datetime or duration in this file, so the samples are taken "
            "to be evenly spaced. Save the time as a vector of seconds, or pass dt."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return tables


def _leaves(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each array within structs and records, by the names that lead to it."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping) and "values" in value and (label := _label(value)):
        yield from _leaves(value["values"], (*path, label))
    elif isinstance(value, Mapping):
        for name, one in value.items():
            yield from _leaves(one, (*path, name))
    elif isinstance(value, np.ndarray | np.generic | int | float):
        yield path, np.squeeze(value)
    elif isinstance(value, MatlabObject):
        yield path, value


def _label(struct: Mapping[str, Any]) -> str:
    """That of a signal which Simulink has logged."""
    label = np.ravel(struct.get("label", []))
    return str(label[0]) if label.size == 1 and label.dtype.kind == "U" else ""


def _by_clock(arrays: Mapping[tuple[str, ...], Any], options: ReadOptions) -> list[LoggedTable]:
    """A table for each struct that has a clock of its own, unless they all have the same."""
    stated = {
        path[:-1]: float(one)
        for path, one in arrays.items()
        if path[-1].casefold() in _SAMPLE_TIME_NAMES and one.dtype.kind in "iuf"
        if not one.ndim and one > 0
    }
    times = {
        path[:-1]
        for path, one in arrays.items()
        if one.ndim == 1 and one.size > 1 and options.time is not False
        if one.dtype.kind in "mM" or path[-1] == options.time or _is_time(path[-1], one)
    }
    holders = {path[:-1] for path, one in arrays.items() if one.ndim}
    clocked = times | {owner for owner in stated if any(h[: len(owner)] == owner for h in holders)}
    counts = Counter(path[-1] for path in arrays)
    groups: dict[tuple[str, ...], dict[str, Any]] = {}
    for path, one in arrays.items():
        owners = (path[:k] for k in reversed(range(len(path))) if path[:k] in clocked)
        own = groups.setdefault(next(owners, min(clocked, default=())), {})
        is_clock = path[:-1] in times and (_is_time(path[-1], one) or path[-1] == options.time)
        own[path[-1] if counts[path[-1]] == 1 or is_clock else ".".join(path)] = one
    if len(groups) == 1 and len(set(stated.values())) == 1:
        stated = dict.fromkeys(groups, *set(stated.values()))
    tables = {
        owner: [attrs.evolve(one, dt=stated.get(owner)) for one in _tables(own, options)]
        for owner, own in groups.items()
    }
    return _merged({".".join(owner) or "the top level": own for owner, own in tables.items()})


def _is_time(name: str, values: Any) -> bool:
    numeric = values.dtype.kind in "iuf" and values.ndim == 1
    return is_time(name) and (not numeric or is_time(name, values.astype(float)))


def _merged(structs: Mapping[str, list[LoggedTable]]) -> list[LoggedTable]:
    """Structs on different clocks may be separate experiments, so they are not put together."""
    filled = {name: own for name, own in structs.items() if any(one.signals for one in own)}
    tables = [table for own in filled.values() for table in own]
    if len(filled) < 2:
        return tables
    signals = {name: values for table in tables for name, values in table.signals.items()}
    first = tables[0]
    if len(set(map(len, signals.values()))) == 1 and all(
        one.dt == first.dt and np.array_equal(one.stamps, first.stamps)  # type: ignore[arg-type]
        for one in tables
    ):
        return [attrs.evolve(first, signals=signals)]
    raise DataError(
        f"The signals in {listed(map(repr, filled))} are on different clocks. Read one struct at a "
        f"time, with sheet={next(name for name in filled if ' ' not in name).partition('.')[0]!r}."
    )


def _tables(arrays: Mapping[str, Any], options: ReadOptions) -> list[LoggedTable]:
    real = {name: one for name, one in arrays.items() if one.dtype.kind in "biuf"}
    longest = max((max(one.shape) for one in real.values() if 0 < one.ndim < 3), default=0)
    lengths = Counter(max(one.shape) for one in real.values() if 0 < one.ndim < 3)
    for name, one in arrays.items():
        timed = one.ndim == 1 and (name == options.time or _is_time(name, one))
        if timed and lengths[len(one)] > (name in real) and 2 * len(one) <= longest:
            longest = len(one)
            longer = [name for name, one in real.items() if max(one.shape, default=0) > longest]
            message = f"{listed(map(repr, longer))} is longer than {name!r}, and is left out."
            warnings.warn(f"{message} Save it with its own time.", DataWarning, stacklevel=7)
    # A short vector is a parameter, and one that is nearly long enough is a signal cut short.
    if odd := [
        name
        for name, one in real.items()
        if one.ndim == 1 and 1 < 2 * len(one) / max(longest, 1) < 2
    ]:
        raise DataError(
            f"{listed(map(repr, odd))} has fewer than the {longest} samples of the others. Cut "
            "them alike."
        )
    vectors = [
        (n, one) for n, one in arrays.items() if one.shape == (longest,) and one.dtype.kind != "c"
    ]
    matrices = {name: one for name, one in real.items() if one.ndim == 2 and longest in one.shape}
    names = options.names
    for name, matrix in matrices.items():
        if names is None or len(matrices) > 1 or matrix.shape.count(len(names)) != 1:
            raise DataError(
                f"{name!r} is a matrix of the shape {matrix.shape}, whose signals have no names. "
                "Pass names= with one for each of those if it is the only matrix, or save them as "
                "vectors."
            )
        vectors += zip(names, matrix.T if matrix.shape[1] == len(names) else matrix, strict=True)
    if names is not None and not matrices:
        raise DataError("Its vectors have names already. Rename them with columns=, not names=.")
    clocks = {
        name: one.tobytes()
        for name, one in real.items()
        if _ANY_TIME.fullmatch(name) and one.ndim == 1 and len(one) > _LEAST_CLOCK
        if rises_evenly(one.astype(float))
    }
    if len(set(clocks.values())) > 1 and options.time is None:
        message = (
            f"{listed(map(repr, clocks))} look like different clocks, and the signals are read as "
            "if they had one. Save the signals of each in a file of their own, or name it in time=."
        )
        warnings.warn(message, DataWarning, stacklevel=7)
    # Variables have no order, so none heads a group of signals.
    vectors.sort(key=lambda pair: pair[1].dtype.kind in "biuf" and not is_time(pair[0]))
    columns = [typed_column(name, one, options.decimal) for name, one in vectors]
    return Reader(columns, options).tables() if longest else []
