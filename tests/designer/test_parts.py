"""Edits of a design file's text, the fields from the registry, and slices of a set."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optctl import read_design
from optctl.designer import Session, _jobs
from optctl.designer._editing import as_typed, edited, typed_value
from optctl.designer._files import open_source
from optctl.designer._form import form_of

EXAMPLES = Path(__file__).parents[2] / "examples"
SPELLINGS = [
    '[governor]  # note\nlimits = ["a <= 1"]\nepsilon = 0.1\n[system]\ndt = 1',
    '[governor]  # note\nlimits = "a <= 1"\nepsilon = 0.1',
    'governor = { limits = [{ text = "a <= 1" }], epsilon = 0.1 }  # note',
    'governor.limits = [\n  "a <= 1",  # note\n]\ngovernor.epsilon = 0.1\n[system]\ndt = 1',
    '[governor]\nepsilon = 0.1\n[system]\ndt = 1\n[[governor.limits]]\ntext = "a <= 1"  # note',
]


@pytest.mark.parametrize("text", SPELLINGS)
def test_each_way_to_write_a_file_can_be_edited(text):
    steps = {"time": [0, 1], "values": {"a b": [0, 2.5]}}
    for edit in [
        (["governor", "limits", 0], {"text": "a <= 2", "margin": 0.5}),
        (["governor", "limits", 1], 'b >= "0"'),
        (["governor", "epsilon"], None),
        (["governor", "band"], {"a": 0.1}),
        (["profiles", "my steps"], steps),
        (["replay"], {"seed": 0, "values": {"gain of u": 2}}),
        (["replay"], {"values": {}}),
    ]:
        text = edited(text, Path("x.toml"), [edit])
    values = tomllib.loads(text)
    limits = form_of(values)["limits"]["governor"]
    assert limits == [{"text": "a <= 2", "margin": 0.5}, {"text": 'b >= "0"'}]
    assert set(values["governor"]) == {"limits", "band"} and "# note" in text
    assert (values["profiles"], values["replay"]) == ({"my steps": steps}, {"values": {}})


LEAVES = st.booleans() | st.integers(-9, 9) | st.floats(allow_nan=False) | st.text("a1 \"'\\-é")


@given(st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(st.text("a ."), inner)))
def test_what_a_field_shows_reads_back_the_same(value):
    assert typed_value(as_typed(value)) == value


def test_the_settings_come_from_the_registry_and_follow_the_kind():
    session = Session(str(EXAMPLES / "distillation.toml"))
    form = session.change("", [{"path": ["governor", "kind"], "value": "planning"}])["form"]
    settings = {one["key"]: one for one in form["sections"][0]["settings"]}
    assert {"moves", "epsilon"} <= set(settings) and not {"stages", "admissible"} & set(settings)
    assert settings["moves"]["is_whole"] and settings["filter_gain"]["default"] == "1.0"
    assert settings["recovery"]["help"].startswith("The share of a violation")
    assert "stages" not in form["text"]


def test_a_save_keeps_the_line_ends_of_windows(tmp_path):
    content = (EXAMPLES / "servo.toml").read_text().replace("\n", "\r\n").encode()
    (path := tmp_path / "servo.toml").write_bytes(content)
    session = Session(str(path))
    session.change("", [{"path": ["controller", "gain"], "typed": "400.0"}])
    session.save()
    assert path.read_bytes() == content.replace(b"450.0", b"400.0")


def test_a_slice_holds_the_points_that_the_set_does():
    from matplotlib.path import Path as Outline

    _, sliced = _jobs.run(open_source(str(EXAMPLES / "position_loop.toml"))[1])
    admissible = read_design(EXAMPLES / "position_loop.toml").build().admissible
    found, (_, speed, _) = sliced.at(3.0, ["position", "r"]), sliced.points[30]
    points = np.random.default_rng(0).uniform(-1.1, 1.1, (2000, 2))
    inside = [admissible.contains([position, speed], r) for position, r in points]
    assert Outline(np.transpose(found["polygon"])).contains_points(points).tolist() == inside
    assert 50 < sum(inside) < 1000 and speed > 0.05
    assert "another pair" in sliced.at(0.0, ["r", "r"])["message"]
