import csv

import numpy as np
import openpyxl
import pytest

from optctl import FileError, InputError, SetpointTable
from optctl.files import read_setpoints, write_setpoints

WANTED = {"I_st": "A", "p_sm": "bar"}
TABLE = SetpointTable("I_st", {"I_st [A]": [50, 150], "p_sm [bar]": [1.2, 1.8], "oer": [2.5, 2]})


def test_a_plain_reader_sees_a_header_and_numbers(tmp_path):
    path = write_setpoints(TABLE, tmp_path / "table.csv")
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert [float(row["p_sm [bar]"]) for row in rows] == [1.2, 1.8]
    assert rows[0]["format_version [-]"] == "1"
    assert read_setpoints(path) == TABLE == read_setpoints(path, WANTED)


@pytest.mark.parametrize(
    "text",
    [
        "I_st [A],p_sm [bar],oer\n50,1.2,2.5\n150,1.8,2\n",
        "P_SM (kPa);OER;i_st (A)\n180;2;150\n120;2,5;50\n",
        "I_st [A],p_sm [bar],oer,format_version\n50,1.2,2.5,1\n150,1.8,2,\n",
    ],
)
def test_tables_made_by_hand(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    table = read_setpoints(tmp_path / "table.csv", WANTED, optional={"oer": "-"})
    assert table.names == TABLE.names
    for name, values in TABLE.columns.items():
        np.testing.assert_allclose(table[name], values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I_st [A],p_sm [bar],format_version\n50,1.2,2\n150,1.8,2\n", "upgrade optctl"),
        ("I_st [A],p_sm [bar]\n50,1.2\n50,1.8\n", "must rise"),
        ("I_st [A],p_sm [bar]\n50,1.2\n100,\n150,1.8\n", "line 3"),
        ("I_st [A],p_sm\n50,1.2\n150,1.8\n", "no unit"),
        ("I_st [A],flow\n50,1.2\n150,1.8\n", "no column is called p_sm"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_setpoints(tmp_path / "table.csv", WANTED)


def test_one_column_is_no_table(tmp_path):
    (tmp_path / "table.csv").write_text("I_st [A]\n50\n150\n")
    with pytest.raises(FileError, match="two columns"):
        read_setpoints(tmp_path / "table.csv")


def test_the_version_may_stand_first(tmp_path):
    (tmp_path / "table.csv").write_text("format_version,load,p\n1,50,1\n1,150,2\n")
    assert read_setpoints(tmp_path / "table.csv")(100) == {"p": 1.5}


def small_map(name="id [A]"):
    cells = {"torque [N m]": [0, 0, 0, 9, 9, 9], "speed": [1, 2, 3] * 2, name: np.arange(6) / 8}
    return SetpointTable(["torque", "speed"], cells | {"feasible": [1, 1, 1, 1, 1, 0]})


def test_a_map_is_read_back(tmp_path):
    lines = write_setpoints(small_map(), tmp_path / "map.csv").read_text().splitlines()
    assert lines[0] == "torque [N m],speed [-],feasible [-],id [A],format_version [-]"
    assert lines[-1] == "9,3,0,0.625,1"
    assert read_setpoints(tmp_path / "map.csv") == small_map()
    with pytest.raises(FileError, match="is a map over torque and speed"):
        read_setpoints(tmp_path / "map.csv", {"torque": ""})
    (tmp_path / "map.csv").write_text("\n".join(lines[:-1]))
    with pytest.raises(FileError, match="give each combination one row"):
        read_setpoints(tmp_path / "map.csv")


def test_a_map_made_by_hand_may_have_any_order_and_no_marks(tmp_path):
    (tmp_path / "map.csv").write_text("a,b,u\n1,5,4\n0,5,2\n1,3,3\n0,3,1\n")
    assert read_setpoints(tmp_path / "map.csv")["u"].tolist() == [1, 2, 3, 4]


def test_a_workbook_has_one_grid_a_sheet_and_no_formula(tmp_path):
    book = openpyxl.load_workbook(write_setpoints(small_map("=1/2"), tmp_path / "map.xlsx"))
    assert book.sheetnames == ["=1_2", "feasible"]
    sheet = book.worksheets[0]
    assert list(sheet.values)[1:] == [
        ("torque [N m] \\ speed", 1, 2, 3),
        (0, 0, 0.125, 0.25),
        (9, 0.375, 0.5, 0.625),
    ]
    assert (sheet["A1"].value, sheet["A1"].data_type) == ("=1/2", "s")
    assert [cell.fill.fill_type for cell in sheet[4]] == [None, None, None, "solid"]
