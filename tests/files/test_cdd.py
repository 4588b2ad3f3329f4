"""cdd and lrs files: the public collection with its exact counts, and files of our own."""

import json

import numpy as np
import pytest

from optctl import FileError, Polytope
from optctl.files import read_cdd, write_cdd

TRIANGLE = "a title\nH-representation\nbegin\n3 3 rational\n0 1 0\n0 0 1\n1/2 -1 -1\nend\n"


def counts(P):
    found = {"empty": P.is_empty(), "bounded": P.is_bounded(), "affine_dimension": P.affine_dim()}
    points, rays, lines = P.generators()
    found |= {"vertices": 0 if len(lines) else len(points), "rays": len(rays), "lines": len(lines)}
    if P.is_empty():
        return found
    equalities = len(P.equalities()[1])
    facets = len(P.reduce().b) - 2 * equalities
    return found | {
        "equalities": equalities,
        "facets": facets,
        "irredundant_inequalities": facets,
        "minimal_faces": len(points),
        "irredundant_generators": len(points) + len(rays) + len(lines),
    }


def test_every_public_file_has_its_exact_counts(shared_data):
    folder = shared_data / "polytopes"
    index = json.loads((folder / "index.json").read_text())["files"]
    assert len(index) == 40
    for name, entry in index.items():
        P = read_cdd(folder / name)
        expected = {key: value for key, value in entry["computed"].items() if key != "by"}
        if "vertices" in expected:
            assert len(P.vertices()) == expected["vertices"], name
        found = counts(P)
        assert {key: found[key] for key in expected} == expected, name


def test_public_files_that_describe_the_same_set(shared_data):
    def read(name):
        return read_cdd(shared_data / "polytopes" / name)

    for name in ("lrs_mp5", "lrs_cp4", "lrs_tsp5"):
        assert read(f"{name}.ine") == read(f"{name}.ext")
    for name in ("cdd_project1", "cdd_project2"):
        shadow, published = read(f"{name}.ine").project([0, 1, 2]), read(f"{name}res.ine")
        assert shadow == published
        assert len(shadow.b) == len(published.b)


@pytest.mark.parametrize("suffix", [".ine", ".ext"])
@pytest.mark.parametrize(
    "P",
    [
        Polytope.from_vertices([[0.1, 1e-9], [1 / 3, 0], [0, 7e-9]]),
        Polytope.box([0, -np.inf, 2], [np.inf, np.inf, 2]),
        Polytope.box([1, 1], [0, 0]),
        Polytope(np.zeros((0, 2)), []),
    ],
)
def test_what_is_written_is_read(tmp_path, P, suffix):
    back = read_cdd(write_cdd(tmp_path / f"set{suffix}", P))
    assert back == P
    if suffix == ".ine":
        assert (back.A.tolist(), back.b.tolist()) == (P.A.tolist(), P.b.tolist())


@pytest.mark.parametrize(
    "content",
    [
        TRIANGLE.encode("utf-16"),
        TRIANGLE.upper().replace("\n", " \r\n\r\n").encode("utf-8-sig"),
        TRIANGLE.replace("3 3", "***** 3").replace("0 0 1\n", "* a note\n0\t0\n+1.\n").encode(),
        TRIANGLE.replace("-1", "\N{MINUS SIGN}1E0").encode(),
        b"nonnegative\nbegin\n1 3 real\n.5 -1 -1\nend",
        b"V-representation\nbegin\n3 3 integer\n1 0 0\n2 1 0\n2 0 1\nend",
        b"begin\n3 3 rational\n1 0 0\n1 1/2 0\n1 0 1/2\nend\nhull",
        TRIANGLE.replace("a title", "hull of a ship").encode(),
    ],
)
def test_ways_to_write_one_triangle(tmp_path, content):
    (tmp_path / "set.ine").write_bytes(content)
    assert read_cdd(tmp_path / "set.ine") == Polytope([[-1, 0], [0, -1], [2, 2]], [0, 0, 1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("end", "", "no line that says end"),
        ("begin", "", "no line that says begin"),
        ("3 3", "4 3", "announces 4 rows of 3 numbers, but 9"),
        ("3 3", "999999999 999999999", "columns"),
        ("1/2", "0,5", "line 7 has '0,5'"),
        ("1/2", "1/0", "not a finite number"),
        ("1/2", "1e999", "not a finite number"),
        ("1/2", "nan", "not a finite number"),
        ("end", "end\nlinearity 1 4", "from 1 to 3"),
        ("end", "end\nhull", "the option hull"),
        ("end", "end\nlinearity 2 1", "how many rows"),
        ("end", "end\nbegin", "second polytope"),
        ("H-representation", "", "H-representation or V-representation"),
        ("H-representation", "V-representation\nlinearity 1 3", "row 3 starts with 0.5"),
    ],
)
def test_damage_is_named(tmp_path, old, new, message):
    (tmp_path / "set.ext").write_text(TRIANGLE.replace(old, new))
    with pytest.raises(FileError, match=message):
        read_cdd(tmp_path / "set.ext")


def test_the_name_says_what_to_write(tmp_path):
    with pytest.raises(FileError, match=r"\.ine or \.ext"):
        write_cdd(tmp_path / "set.txt", Polytope.box([0], [1]))


@pytest.mark.parametrize("line", ["linearity 2 1 3", "linearity 2, 1, 3", "linearity 2 1,3,"])
def test_the_rows_of_a_linearity_may_be_parted_by_commas(tmp_path, line):
    (tmp_path / "set.ine").write_text(TRIANGLE.replace("begin", f"{line}\nbegin"))
    assert read_cdd(tmp_path / "set.ine") == Polytope.from_vertices([[0, 0.5]])
