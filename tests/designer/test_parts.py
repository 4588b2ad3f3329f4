"""Edits of a design file's text, the fields from the registry, and slices of a set."""

import tomllib
from dataclasses import replace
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
from optctl.studies import compare_on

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


@pytest.mark.parametrize(
    ("path", "value", "kept"),
    [
        (["governor", "limits", 0], "abs(reflux) <= 0.2", {"the controller", "the observer"}),
        (["governor", "recovery"], 0.5, {"the loop", "dmc", "the run of dmc", "the run of none"}),
        (["mpc", "move_weight"], 1.0, {"cascade", "the run of cascade"}),
        (["controller", "tau"], 90, {"dmc", "the run of dmc"}),
        (["replay"], {"values": {"gain": 1.2}}, {"cascade", "dmc"}),
        (["profiles", "grades", "duration"], 12000, {"cascade", "dmc"}),
    ],
)
def test_a_change_keeps_what_it_does_not_affect_and_shows_the_same(path, value, kept):
    _, draft = open_source(str(EXAMPLES / "distillation.toml"))
    changed = replace(draft, text=edited(draft.text, draft.path, [(path, value)]))
    first, before = _jobs.run(draft)[0], dict(_jobs._KEPT)
    second = _jobs.run(changed)[0]
    assert kept <= {name for name, one in before.items() if _jobs._KEPT[name] is one}
    _jobs._KEPT.clear()
    anew = _jobs.run(changed)[0]
    assert (second["chart"], second["notes"]) == (anew["chart"], anew["notes"])
    assert second["chart"] != first["chart"] or path[-1] == "recovery"
    runs = compare_on(changed.target(), kinds=second["compared"]).metrics()
    assert all(second["metrics"][kind]["limits"] == run["limits"] for kind, run in runs.items())


def test_a_part_that_is_kept_warns_again():
    _, draft = open_source(str(EXAMPLES / "distillation.toml"))
    biased = replace(draft, text=f'observer.bias = "top"\n{draft.text}')
    assert all("does not see the bias" in _jobs.run(biased)[0]["notes"][0] for _ in range(2))


def test_a_run_with_noise_is_kept_only_for_the_same_seed():
    _, draft = open_source(str(EXAMPLES / "distillation.toml"))
    texts = (f"uncertainty.noise.top = 0.01\nreplay.seed = {k}\n{draft.text}" for k in (1, 1, 2))
    first, same, other = (_jobs.run(replace(draft, text=text))[0]["chart"] for text in texts)
    assert first == same != other
