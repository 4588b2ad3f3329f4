import copy

import numpy as np
import pytest

from optctl import InputError, SetpointTable


@pytest.fixture
def table():
    return SetpointTable("load", {"p [bar]": [1, 2, 2.5], "load [A]": [0, 10, 20], "q": [3, 2, 1]})


def test_interpolates_and_holds_the_ends(table):
    assert table(15) == {"p": 2.25, "q": 1.5}
    np.testing.assert_array_equal(table([-5, 5, 1e9])["p"], [1, 1.5, 2.5])
    assert list(table.columns) == ["load", "p", "q"]
    assert table.units == {"load": "A", "p": "bar"}


def test_is_immutable_even_as_a_copy(table):
    twin = copy.deepcopy(table)
    assert twin == table != table.select("p")
    assert hash(twin) == hash(table)
    with pytest.raises(ValueError, match="read-only"):
        twin["p"][0] = 5
    with pytest.raises(AttributeError):
        twin.schedule = "q"


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": [0, 1]}, "at least one"),
        ({"x": [0, 0], "p": [1, 2]}, "must rise"),
        ({"x": [], "p": []}, "no breakpoints"),
        ({"x": [0, 1], "p": [1]}, "needs 2"),
        ({"x": [0, 1], "p": [1, np.nan]}, "NaN"),
        ({"z": [0, 1], "p": [1, 2]}, "unknown column 'x'"),
    ],
)
def test_bad_columns(columns, message):
    with pytest.raises(InputError, match=message):
        SetpointTable("x", columns)


def test_a_nan_load_raises(table):
    with pytest.raises(InputError, match="NaN"):
        table(np.nan)


def test_plot_has_a_panel_for_each_set_point(table):
    assert [panel.get_ylabel() for panel in table.plot()] == ["p [bar]", "q"]


def test_a_map_refuses_loads_of_different_shapes():
    table = SetpointTable(["a", "b"], {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "c": [1, 2, 3, 4]})
    with pytest.raises(InputError, match="a and b one shape"):
        table([0, 0.5, 1], [0, 1])
