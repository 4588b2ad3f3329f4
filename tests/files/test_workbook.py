"""What a workbook's cells show: formulas, percentages and clocks."""

import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optctl import FileError, OptctlWarning, read_table


@pytest.fixture
def write(tmp_path):
    def write(rows, formats=None, edits=None, other_sheet=None):
        """Save a workbook, with number formats by column and replacements in its XML."""
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for column, number_format in (formats or {}).items():
            for cell in book.active[column][1:]:
                cell.number_format = number_format
        if other_sheet:
            book.create_sheet("Other").append(other_sheet)
        book.save(path := tmp_path / "book.xlsx")
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, xml in parts.items():
                xml = xml.replace("<v></v>", "<v/>").replace("<v />", "<v/>")
                for old, new in (edits or {}).items():
                    xml = xml.replace(old, new)
                archive.writestr(name, xml)
        return path

    return write


FORMULAS = [["t [s]", "y", "z"], [0, 5, 1], [1, "=B2", 2], [2, "=B3", 3]]


@pytest.mark.parametrize("stored", ["<v/>", "", "<v>0</v>"])
def test_a_formula_that_was_never_calculated_is_no_number(write, stored):
    with pytest.warns(OptctlWarning, match="2 formulas with no stored value, the first in B3"):
        table = read_table(write(FORMULAS, edits={"<v/>": stored}))
    assert_array_equal(table["z"], [1, 2, 3])
    with pytest.raises(FileError, match="line 3 has a formula with no stored value"):
        table["y"]


@pytest.mark.parametrize(("value", "flag"), [(5, "1"), (0, "0")])
def test_a_stored_value_is_read(write, value, flag):
    edits = {"<v/>": f"<v>{value}</v>", 'fullCalcOnLoad="1"': f'fullCalcOnLoad="{flag}"'}
    assert_array_equal(read_table(write(FORMULAS, edits=edits))["y"], [5, value, value])


@pytest.mark.parametrize("line", [2, 4])
def test_a_row_of_formulas_is_not_dropped(write, line):
    rows = [["t [s]", "y"], [0, 5], [1, 6]]
    rows.insert(line - 1, ["=1", "=2"])
    with pytest.warns(OptctlWarning), pytest.raises(FileError, match=f"line {line} has a formula"):
        read_table(write(rows)).time()


def test_a_sheet_of_formulas_is_not_passed_over(write):
    with pytest.raises(FileError, match="--sheet"):
        read_table(write([["y"], ["=1"], ["=2"]], other_sheet=[1, 2]))


@pytest.mark.parametrize(
    ("header", "units", "expected"),
    [
        ("grade [%]", None, [7, 50]),
        ("grade [vol%]", None, [7, 50]),
        ("grade %", None, [7, 50]),
        ("grade [-]", None, [0.07, 0.5]),
        ("grade", None, [0.07, 0.5]),
        ("grade", {"grade": "%"}, [7, 50]),
    ],
)
def test_percent_cells_in_a_workbook_and_in_its_csv(write, tmp_path, header, units, expected):
    book = write([["t [s]", header], [0, 0.07], [1, 0.5]], {"B": "0.0%"})
    (text := tmp_path / "book.csv").write_text(f"t [s],{header}\n0,7.0%\n1,50.0%\n")
    for path in (book, text):
        assert_allclose(read_table(path, units=units)["grade"], expected, rtol=1e-15)


@pytest.mark.parametrize("number_format", ['0"%"', "0\\%", "0_%"])
def test_a_percent_sign_that_is_only_shown_scales_nothing(write, number_format):
    book = write([["t [s]", "grade [%]"], [0, 7], [1, 50]], {"B": number_format})
    assert_array_equal(read_table(book)["grade"], [7, 50])


@pytest.mark.parametrize(
    ("start", "step", "number_format", "error"),
    [
        (0, 0.00025, "mm:ss.000", 0),
        (0.25, 43200, "h:mm:ss", 0),
        (58, 86400, "[h]:mm", 0),
        (-1 / 86400, 0.5, "[mm]:ss.0", 0),
        (45365.5, 0.1, "yyyy-mm-dd hh:mm:ss", 0),
        (45365.5, 0.0025, "hh:mm:ss.000", 2e-6),
    ],
)
def test_clock_formats(write, start, step, number_format, error):
    rows = [[start + i * step / 86400, i] for i in range(6)]
    time = read_table(write([["time", "y"], *rows], {"A": number_format})).time()
    assert_allclose(time, step * np.arange(6), rtol=1e-12, atol=error)
