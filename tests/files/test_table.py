import datetime
import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from optctl import FileError, OptctlError, OptctlWarning, SizeLimitError, UnknownNameError
from optctl._core.csv_text import csv_text
from optctl.files import read_table
from optctl.files.tables import _source
from optctl.files.tables._headers import split_header

PLAIN = "time [s],power [kW]\n0,1.5\n0.5,1250.5\n2,-3.75\n"
TIME, POWER = [0, 0.5, 2], [1.5, 1250.5, -3.75]


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def matlab(**variables):
    scipy.io.savemat(content := io.BytesIO(), variables)
    return content.getvalue()


SAME = {
    "plain": PLAIN,
    "utf-8 mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "old line ends": PLAIN.replace("\n", "\r"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas in quotes": '"time [s]","power [kW]"\n0,"1,5"\n"0,5","1250,5"\n2,"-3,75"\n',
    "decimal commas and spaces": "time[s] power[kW]\n0 1,5\n0,5 1250,5\n2 -3,75\n",
    "thousands points": "time [s];power [kW]\n0;1,5\n0,5;1.250,5\n2;\u22123,75\n",
    "thousands commas": PLAIN.replace("1250.5", '"1,250.5"'),
    "aligned": "  Time (s)   POWER (KW)\n  0.0   1.5\n  0.5   1.2505D+03\n  2.0  -3.75\n",
    "spaced names, a rule": "Test time [s] Power (kW)\n---- ---\n0 1.5\n.5 1250.5\n2 -3.75\n",
    "title and details": "Rig 2\nRate,100\nOperator,A\n\n" + PLAIN,
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "unit row": "Time,Power\nms,W\n0,1500\n500,1250500\n2000,-3750\n",
    "unit row in brackets": "Time\tPower\n[s]\t[kW]\n0\t1.5\n0.5\t1250.5\n2\t-3.75\n",
    "group row": "Rig,Stack\n" + PLAIN,
    "empty rows": PLAIN.replace("1.5\n", "1.5\n\n , \n") + ",\n\n",
    "header in a comment": "# time_s power_kW\n0 1.5\n0.5 1250.5\n2 -3.75\n",
    "index and text": ",time_s,phase,power_kW\n0,0,a b,1.5\n1,0.5,c,1250.5\n2,2,d,-3.75\n",
    "clock": "time,power [kW]\n09:59:59,1.5\n09:59:59.5,1250.5\n10:00:01,-3.75\n",
    "dates": "Timestamp,power [kW]\n2024-02-29 23:59:59,1.5\n2024-02-29T23:59:59.5,1250.5\n"
    "2024-03-01 00:00:01,-3.75\n",
    "through midnight": "time,power [kW]\n23:59:59,1.5\n23:59:59.5,1250.5\n00:00:01,-3.75\n",
    "minutes and seconds": "time,power [kW]\n-00:01.0,1.5\n-00:00.5,1250.5\n00:01.0,-3.75\n",
    "units in cells": "time,power\n0 s,1.5 kW\n500 ms,1250500 W\n2 s,-3.75kW\n",
    "units in cells and header": "time [s];power [kW]\n0;1,5 kW\n0,5;1250,5\n2;-3,75 kW\n",
    "a row of totals": PLAIN + "Total,1248.25\n",
    "code fence": f"```csv\n{PLAIN}```\n",
    "line breaks in notes": 'time [s],power [kW],note,more\n0,1.5,"cold\n\n# 2\n""a"", 1, 2",\n'
    '0.5,1250.5,"a\nb\nc\nd","e\n---"\n2,-3.75,5" pipe,\n',
    "line breaks in front": 'note;"time\n[s]";"power\n[kW]"\n"a\nb";0;1,5\n;0,5;1250,5\n;2;-3,75\n',
    "workbook": workbook(
        Notes=[["about"]],
        Log=[["Rig"], [], [None, "time [s]", "power [kW]"]]
        + [[None, *row] for row in zip(TIME, ["1,5", *POWER[1:]], strict=True)],
    ),
    "workbook with durations": workbook(
        Log=[["time", "power [kW]"]]
        + [[datetime.timedelta(seconds=t), p] for t, p in zip(TIME, POWER, strict=True)]
    ),
    "mat vectors": matlab(time_s=TIME, power_kW=POWER, mass=1900.0, note="text"),
    "mat workspace": matlab(
        poles=[1j, -1j],
        time_s=TIME,
        K=np.ones(7),
        A=np.eye(2),
        B=np.ones(2),
        power_kW=POWER,
        mesh=scipy.sparse.csc_array((10**5, 10**3)),
        names=np.array(["a", 1], dtype=object),
    ),
    "mat struct": matlab(log={"time_s": TIME, "power_kW": POWER}),
}


@pytest.mark.parametrize("variant", SAME)
def test_one_table_however_it_is_saved(read, variant):
    table = read(SAME[variant])
    assert_allclose(table.time(), TIME, rtol=1e-14)
    assert_allclose(table.column("power", "kW"), POWER, rtol=1e-14)


@pytest.mark.parametrize(
    ("header", "name", "unit"),
    [
        ("speed [km/h]", "speed", "km/h"),
        ("Speed (MPH)", "Speed", "mph"),
        ("Speed (in kph) wanted", "Speed wanted", "km/h"),
        ("speed_mps", "speed", "m/s"),
        ("speed_km_h", "speed", "km/h"),
        ("speed_ms", "speed", "m/s"),
        ("Speed km/h", "Speed", "km/h"),
        ("Speed in miles per hour", "Speed", "mph"),
        ("cycMps", "cyc", "m/s"),
        ("Test Time, secs", "Test Time", "s"),
        ("t / ms", "t", "ms"),
        ("time_ms", "time", "ms"),
        ("power_W", "power", "W"),
        ("P [mW]", "P", "mW"),
        ("P [MW]", "P", "MW"),
        ("oer [-]", "oer", "-"),
        ("acceleration km/h/s", "acceleration km/h/s", ""),
        *((name, name, "") for name in ("T_w", "p_min", "x_s", "I_st", "m_a", "T_s", "y(1)")),
    ],
)
def test_units_in_headers(header, name, unit):
    assert split_header(header) == (name, unit)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time [s],power [kW]\n", "no numbers"),
        (PLAIN.replace("0,1.5", "0,about 1.5"), "line 2 has 'about 1.5'"),
        (PLAIN.replace("0,1.5", "0 s,1.5 kV"), "line 2 has '1.5 kV'"),
        ('time [s],power [kW],note\n0,1,"\n1,2,"\n2,3,\n', "line 2 cannot be split"),
        ('note;time [s];power [kW]\n";0;1,5\n";1;2\n;2;3\n', "line 2 cannot be split"),
        ('time [s],power [kW],note\n0,1,"a\nb"\n1,x,\n2,3,\n', "line 4 has 'x'"),
        ("time,power [kW]\n10:05,1\n10:06,2\n", "'10:05'.*two ways"),
        ("time,power [kW]\n3/4/2024 10:00,1\n3/5/2024 10:00,2\n", "two ways"),
        ("time,power [kW]\n45365.01042,1\n45365.17712,2\n", "--unit time=d"),
        (matlab(time_s=TIME, power_kW=[1j, 2, 3]), "has '1j'"),
        (PLAIN.replace("0,1.5", "#N/A,1.5"), "line 2 has no value"),
        (PLAIN.replace("0,1.5", "NaN,NaN"), "line 2 has no value"),
        (PLAIN.replace("1250.5", ""), "line 3 has no value"),
        (PLAIN.replace("1250.5", "inf"), "line 3 has 'inf'"),
        (PLAIN.replace("1250.5", "1_250"), "line 3 has '1_250'"),
        (PLAIN.replace("1250.5", "1,250.5"), "line 3 has 3 cells"),
        (PLAIN.replace("1250.5", '"1250.5'), "line 3 cannot be split"),
        (PLAIN.replace("-3.75", "(3.75)"), r"line 4 has '\(3.75\)'"),
        (PLAIN + "3", "line 5 has 1 cell"),
        (PLAIN.replace("2,-", "0.5,-"), "from 0.5 to 0.5 s in line 4"),
        ("time [s];power [kW]\n0;950\n1;1.250\n", "line 3 has '1.250'.*--decimal"),
        ("time [s]\tpower [kW]\n0\t950\n1\t1,250\n", "--decimal"),
        ("time [s];power [kW]\n0;1,5\n1;2,5\n2;3.5\n", "line 4 has '3.5'"),
        ("time [s],power\n0,1\n1,2\n", "has no unit; give --unit power=UNIT"),
        ("time [s],power [hp]\n0,1\n1,2\n", "'hp', which does not convert"),
        ("time [s],power [mw]\n0,1\n1,2\n", "'mw', which does not convert"),
        ("time [s],power [W]\ns,kW\n0,1\n1,2\n", "'W or kW', which does not convert"),
        ("time [s],Power [W],POWER [kW]\n0,1,2\n1,2,3\n", "--column power=2"),
        ("power [kW]\n1\n2\n", "--dt"),
        (workbook(A=[[1, 2]], B=[[3, 4]]), "sheets A, B; choose one with --sheet"),
        (workbook(A=[[1, 2]])[:-40], "not a readable"),
        (matlab(a=np.ones((5, 2)), b=np.ones((7, 2))), "variables a, b; choose one with --sheet"),
        (matlab(a=np.ones((5, 2)))[:-9], "not a readable .mat"),
        (matlab(a=[1.0, 2.0]).replace(b"\x09\0\0\0\x10", b"\xee\0\0\0\x10"), "data type 238"),
        (b"MATLAB 7.3 MAT-file\0", "-v7"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (bytes(range(256)), "is not text"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "binary",
)
def test_what_is_damaged_or_ambiguous_is_named(read, content, message):
    with pytest.raises(FileError, match=message) as caught:
        table = read(content)
        table.time(), table.column("power", "kW")
    assert "table.csv" in str(caught.value)


def test_each_option_settles_its_doubt(read):
    doubt = "t [s];P [W]\n0;950\n1;1.250\n"
    assert_array_equal(read(doubt, decimal="comma")["P"], [950, 1250])
    assert_array_equal(read(doubt, decimal="point")["P"], [950, 1.25])
    twice = read("t [s],power [W],power [kW]\n0,1,2\n1,3,4\n", columns={"power": 3})
    assert_array_equal(twice.column("power", "W"), [2000, 4000])
    bare = read("0 36\n2 72\n", units={"time": "min", "speed": "KPH"})
    assert_allclose([bare.time(), bare.column("speed", "m/s")], [[0, 120], [10, 20]])
    assert_array_equal(read("a\n5\n6\n", dt=0.5).time(), [0, 0.5])
    assert_array_equal(read("2,3\na,b\n5,6\n", skip=1)["b"], [6])
    assert_array_equal(read(workbook(A=[[1, 2]], B=[[3, 4]]), sheet="b").column(2), [4])
    assert_array_equal(read(matlab(a=[1, 2], b=[3, 4, 5]), sheet="b")["b"], [3, 4, 5])
    assert list(read("t,\u0442\u043e\u043a\n0,1\n".encode("cp1251"), encoding="cp1251")) == [
        "t",
        "\u0442\u043e\u043a",
    ]
    with pytest.raises(FileError, match="leave out --dt"):
        read(PLAIN, dt=1.0).time()
    with pytest.raises(UnknownNameError, match="did you mean 'power'"):
        read(PLAIN)["powr"]


def test_what_is_assumed_is_said(read):
    with pytest.warns(OptctlWarning, match="Windows-1252"):
        table = read("time;T [\u00b0C]\n0;20\n1;25\n".encode("cp1252"))
    assert_allclose(table.column("T", "K"), [293.15, 298.15])
    with pytest.warns(OptctlWarning, match="read in seconds"):
        table.time()
    with pytest.warns(OptctlWarning, match="in kW, but it is read in W"):
        read(PLAIN, units={"power": "W"})


@pytest.mark.parametrize(
    "text", ["t stack voltage current\n0 1 2\n", "t, s,voltage,current\n0,1,2\n"]
)
def test_a_header_that_does_not_line_up_names_nothing(read, text):
    assert list(read(text)) == ["column 1", "column 2", "column 3"]


def test_gaps_are_given_only_on_request(read):
    table = read("t [s],y\n0,1\n1,\n2,n/a\n3,4\n")
    assert_array_equal(table.column("y", allow_missing=True), [1, np.nan, np.nan, 4])


def test_our_own_csv_reads_back_below_a_comment(read):
    columns = {"time": [0.0, 1.0], "oer": [1.8, 2.0], '=A1;"x",y': [1e-9, 3.0], "p_a (x)": [1, 2]}
    table = read("# format 1\n" + csv_text(columns, {"time": "s", "p_a (x)": "bar"}))
    assert table.units == {"time": "s", "p_a (x)": "bar"}
    assert {name: values.tolist() for name, values in table.items()} == columns


def test_a_long_log_is_read_whole_and_its_late_fault_found(read):
    rows = [f"{i},{i % 7}.5" for i in range(30_000)]
    assert_array_equal(read("\n".join(["t,y", *rows]))["y"], np.arange(30_000) % 7 + 0.5)
    rows[25_000] = "25000,oops"
    with pytest.raises(FileError, match="line 25002 has 'oops'"):
        read("\n".join(["t,y", *rows]))["y"]


def test_size_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(_source.MAX_BYTES + 1)
    with pytest.raises(SizeLimitError, match="256 MB"):
        read_table(tmp_path / "large.csv")
    with pytest.raises(SizeLimitError, match="2000 columns"):
        read(",".join(["1"] * 2001))
    monkeypatch.setattr(_source, "_MAX_UNPACKED", 2**20)
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**21))
    with pytest.raises(SizeLimitError, match="unpacks"):
        read(content.getvalue())


@pytest.mark.parametrize(
    "stamps",
    [
        ("31/01/2024 23:00", "01/02/2024 01:00"),
        ("1/31/24 11:00:00 PM", "2/1/24 1:00:00 AM"),
        ("3/4/2024 11:00 AM", "3/4/2024 1:00 PM"),
        ("3/4/2024 22:30", "3/4/2024 23:59", "3/5/2024 0:30"),
        ("3/4/2024 22:30", "3/4/2024 23:59", "4/4/2024 0:30"),
        ("03.04.2024 23:00:00", "04.04.2024 01:00:00"),
        ("2024/03/04 23:00:00", "2024/03/05 01:00:00"),
        ("2024-03-04 10:00:00 PM", "2024-03-05 12:00:00 AM"),
        ("29-Feb-24 23:00:00", "01-Mar-24 01:00:00"),
        ("31 December 2023 23:00", "1 January 2024 01:00"),
    ],
)
def test_two_hours_however_the_dates_are_written(read, stamps):
    assert read("Timestamp,y\n" + "".join(f"{stamp},1\n" for stamp in stamps)).time()[-1] == 7200


def test_a_time_that_cannot_be_read_has_the_remedies_that_its_error_names(read):
    assert_array_equal(read("time,y\n10:05,1\n10:06,2\n", dt=60).time(), [0, 60])
    days = read("time,y\n45365.0625,1\n45365.125,2\n", units={"time": "d"})
    assert_allclose(np.diff(days.time()), 5400)


def test_a_pickle_beside_the_signals_does_no_harm(read):
    np.savez(content := io.BytesIO(), y=POWER, settings={"gain": 1})
    assert_array_equal(read(content.getvalue())["y"], POWER)


def test_a_mat_file_cannot_ask_for_memory_that_it_does_not_fill(read):
    content = matlab(c=np.array([[1.0, "a", 2.0]], dtype=object))
    size, larger = (np.array(shape, "<i4").tobytes() for shape in ([1, 3], [10**4, 10**4]))
    with pytest.raises(FileError, match="shorter than it says"):
        read(content.replace(size, larger, 1))


@pytest.mark.parametrize("damaged", [[0, 1, 2, 10**8], [0, 10**8, 2, 3], [0, -1, 2, 3]])
def test_a_damaged_sparse_matrix_does_not_crash_the_process(read, damaged):
    content = matlab(s=scipy.sparse.csc_array(np.eye(3)))
    assert_array_equal(read(content).column(2), [0, 1, 0])
    with pytest.raises(FileError, match="points outside"):
        read(
            content.replace(np.arange(4, dtype="<i4").tobytes(), np.array(damaged, "<i4").tobytes())
        )


def test_a_pickle_in_an_npz_file_is_not_loaded(read):
    np.savez(content := io.BytesIO(), y=np.array([{}, {}], dtype=object))
    with pytest.raises(FileError, match="no vector or matrix"):
        read(content.getvalue())


@settings(max_examples=150)
@given(
    values=st.lists(st.floats(-1e7, 1e7).map(lambda x: round(x, 2)), min_size=2, max_size=8),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    title=st.sampled_from(["", "Log of 3 May\n", "Rate,50\n\n", "# made by a rig\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_any_dialect_gives_the_numbers(tmp_path_factory, values, dialect, title, encoding, end):
    separator, mark = dialect
    rows = [f"{i}{separator}{str(value).replace('.', mark)}" for i, value in enumerate(values)]
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    path.write_bytes((title + end.join([f"t [s]{separator}y [V]", *rows])).encode(encoding))
    table = read_table(path)
    assert_array_equal([table.time(), table.column("y", "V")], [range(len(values)), values])


def test_seeded_damage_gives_numbers_or_one_of_our_errors(read):
    random = np.random.default_rng(7)
    samples = [s.encode() if isinstance(s, str) else s for s in SAME.values()]
    alphabet = np.frombuffer(b'01.,;\t \n"#[(-e:\0\xff', np.uint8)
    outcomes = set()
    for _ in range(1000):
        content = np.frombuffer(samples[random.integers(len(samples))], np.uint8).copy()
        content[random.integers(len(content), size=3)] = random.choice(alphabet, 3)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OptctlWarning)
            try:
                table = read(content[: random.integers(2 * len(content))].tobytes())
                assert all(np.isfinite(values).all() for values in [table.time(), *table.values()])
                outcomes.add("read")
            except OptctlError:
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}
