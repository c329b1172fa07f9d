import pickle

import numpy as np
import pandas as pd
import pytest

import dynnet as dn


def test_a_dataset_keeps_read_only_copies():
    values = np.arange(3.0)
    data = dn.Dataset({"a": values}, dt=2)
    values[0] = 9
    assert data["a"].tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="read-only"):
        data["a"][0] = 1
    assert pickle.loads(pickle.dumps(data)) == dn.Dataset(data.to_frame(), dt=2) == dn.Dataset(data)


def test_columns_of_any_real_type_are_read():
    frame = pd.DataFrame(
        {
            "a": [True, False],
            "b": pd.array([1, None], dtype="Int64"),
            "c": np.array([1, 2.5], dtype=object),
        }
    )
    expected = {"a": [1, 0], "b": np.ma.array([1, 7], mask=[0, 1]), "c": [1, 2.5]}
    assert dn.Dataset(frame) == dn.Dataset(expected)
    assert np.isnan(dn.Dataset(frame)["b"][1])


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"a": [1, 2], "b": [1], "c": [1, 2]}, "'b' has 1 samples, but 'a' has 2"),
        ({"a": [1, "high"]}, "'a' is not numeric: row 1 holds 'high'"),
        ({"a": [1j]}, "'a' is not numeric"),
        ({"t": pd.date_range("2020-01-01", periods=2)}, "'t' is not numeric"),
        ({"a": np.ones((3, 1))}, r"'a' has the shape \(3, 1\)"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "'a' is duplicated"),
        (np.ones((3, 2)), "by name"),
    ],
)
def test_bad_signals_are_named(signals, message):
    with pytest.raises(dn.DynnetError, match=message):
        dn.Dataset(signals)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(KeyError, match="Did you mean 'Tank '"):
        dn.Dataset({"Tank ": [1]})["tank"]
