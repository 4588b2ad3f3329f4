import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optctl import (
    IMC,
    PID,
    CascadeGovernor,
    CommandGovernor,
    CrossSectionGovernor,
    ExtendedCommandGovernor,
    FileError,
    InputError,
    Limit,
    LinearSystem,
    Observer,
    OptctlError,
    Polytope,
    ScalarGovernor,
    Series,
    VectorGovernor,
    close_loop,
    load,
    maximal_admissible_set,
    save,
)
from optctl.files.saved._saved import _digest
from optctl.governors import CrossSection, PlanningGovernor
from optctl.offline import SetpointTable

FROZEN = Path(__file__).parent / "version_1"
PLANT = LinearSystem(
    [[0.7, 0.1], [0, 0.5]], [[0.3, 0], [0.1, 0.5]], dt=0.5, inputs=["a [V]", "b"],
    outputs=["p [bar]", "q"], x0=[1, 2], u0=[3, 4], y0=[10, 0],
)  # fmt: skip
LIMITS = [Limit("9 <= p <= 11", "pressure", margin=0.1), "abs(q) <= 1", "abs(a - 3 - q) <= 2"]


def admissible(**options):
    return maximal_admissible_set(PLANT, LIMITS, **options)


def whole_loop():
    inner = IMC(PLANT, tau=1.0, ranges={"a": (2.0, np.inf)})
    rows = maximal_admissible_set(close_loop(PLANT, inner), LIMITS)
    return Series(Observer(PLANT), ScalarGovernor(rows), inner)


CONTROLLERS = {
    "scalar": lambda: ScalarGovernor(admissible().with_few_rows(10)),
    "cross-section": lambda: CrossSectionGovernor(admissible(), "b", band=0.2),
    "cascade": lambda: CascadeGovernor(
        admissible(), [CrossSection("a"), "b"], incremental=True, recovery=0.1, filter_gain=0.5,
        spike={"p": 0.3},
    ),
    "vector": lambda: VectorGovernor(admissible(disturbance=(-0.01, 0.01))),
    "command": lambda: CommandGovernor(admissible(), [1, 5], band={"a": 0.3}),
    "extended-command": lambda: ExtendedCommandGovernor(admissible(), terms=1),
    "planning": lambda: PlanningGovernor(admissible(), horizon=6, moves=3),
    "pid": lambda: PID(0.5, 2.0, 0.1, dt=0.5, ranges={"u1": (-1, 1)}, anti_windup="freeze"),
    "proportional": lambda: PID(0.5, dt=0.5),
    "series": whole_loop,
}  # fmt: skip


def outputs(controller):
    """The outputs under seeded steps and noise, with some measurements missing."""
    random, point, ports = np.random.default_rng(0), PLANT.operating_point, controller.ports
    r0, y0 = (
        np.array([point.get(name.removesuffix("_ref"), 0.0) for name in names])
        for names in (ports.references, ports.measurements)
    )
    wanted = np.repeat(r0 + random.normal(0, 2, (10, len(r0))), 10, axis=0)
    read = y0 + random.normal(0, 0.2, (100, len(y0)))
    read[17::20] = np.nan
    return np.array([controller.step(r, y) for r, y in zip(wanted, read, strict=True)])


@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_loaded_controller_behaves_identically(tmp_path, name):
    controller = CONTROLLERS[name]()
    loaded = load(path := save(controller, tmp_path / "first.json"))
    assert (loaded.ports, loaded.dt) == (controller.ports, controller.dt)
    expected = outputs(controller)
    assert np.ptp(expected, axis=0).min() > 0.1
    assert_allclose(outputs(loaded), expected, rtol=1e-13 * (name == "series"), atol=0)
    assert save(loaded, tmp_path / "second.json").read_text() == path.read_text()


def test_sets_tables_and_systems_load_to_the_same_numbers(tmp_path):
    def again(thing):
        return load(save(thing, tmp_path / "thing.json"))

    rows = admissible(models=[PLANT.replace(A=0.9 * PLANT.A)])
    loaded = again(rows)
    loaded.verify()
    assert (loaded.limits, loaded.row_names) == (rows.limits, rows.row_names)
    assert_array_equal(loaded.slack([1.1, 2], [3, 4.2]), rows.slack([1.1, 2], [3, 4.2]))
    table = SetpointTable("kind", {"kind [A]": [0, 1 / 3], "z": [1, 2], '\u00e9"': [5e-324, 1e308]})
    assert again(table) == table
    assert again(Polytope(np.zeros((0, 3)), [])).dim == 3
    assert_array_equal(again(Polytope([[1 / 3, -0.0]], [0.1])).A, [[1 / 3, 0]])
    assert again(PLANT).units == PLANT.units
    assert again(PLANT).operating_point == PLANT.operating_point


def test_files_of_version_1_keep_opening():
    """The files are never written anew. The figures follow from their few rows by hand."""
    things = {path.stem: load(path) for path in FROZEN.glob("*.json")}
    assert things.pop("polytope").support([1, 1]) == pytest.approx(3)
    assert things.pop("table")(1.5) == {"pressure": 2.5}
    assert things.pop("system").dc_gain() == pytest.approx(1)
    rows = things.pop("set")
    rows.verify()
    assert (rows.contains([0], [1]), rows.contains([0], [1.01])) == (True, False)
    assert things.pop("mpc").step(5.0, 0.0) == pytest.approx(1)
    assert things.pop("controller").step(1.0, 0.25) == pytest.approx(1.5)
    assert things.pop("series").step(5.0, 0.0) == pytest.approx(1)
    assert len(things) == 7
    for name, governor in things.items():
        assert governor.step(5.0, [0.5]) == pytest.approx(1.5), name


@pytest.fixture
def saved(tmp_path):
    return save(ScalarGovernor(admissible()), tmp_path / "governor.json")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "is not valid JSON"),
        (lambda text: "", "is empty"),
        (lambda text: "[" * 100_000, "is not valid JSON"),
        (lambda text: "[1, 2]", "was not saved by optctl"),
        (lambda text: text.replace("0.7", "0.8", 1), "checksum"),
        (lambda text: text.replace("0.7", "NaN", 1), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*newer optctl"),
        (lambda text: text.replace('"version": 1', '"version": "1"'), "has the version '1'"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(saved, damage, message):
    saved.write_text(damage(saved.read_text()))
    with pytest.raises(FileError, match=f"governor.json.*{message}"):
        load(saved)


def test_a_file_that_another_program_laid_out_anew_still_loads(saved):
    whole = json.loads(
        saved.read_text(), parse_float=lambda t: int(float(t)) if float(t) % 1 == 0 else float(t)
    )
    saved.write_text(json.dumps(whole, sort_keys=True, indent="\t"), "utf-16", newline="\r\n")
    assert_array_equal(outputs(load(saved)), outputs(ScalarGovernor(admissible())))


def test_wrong_content_under_a_right_checksum_gives_one_of_our_errors(saved):
    text, random, refused = saved.read_text(), np.random.default_rng(3), 0
    strangers = [None, "os.system", -1, 1e308, [], [[]], {}, {"kind": "eval"}, True]
    for _ in range(300):
        whole = json.loads(text)
        holder, key = whole, "content"
        while isinstance(holder[key], dict | list) and holder[key] and random.random() < 0.75:
            holder = holder[key]
            keys = list(holder) if isinstance(holder, dict) else range(len(holder))
            key = keys[random.integers(len(keys))]
        holder[key] = strangers[random.integers(len(strangers))]
        saved.write_text(json.dumps({**whole, "sha256": _digest(whole["content"])}))
        try:
            load(saved)
        except OptctlError:
            refused += 1
    assert refused > 200


def test_what_cannot_be_saved_leaves_the_old_file(saved):
    before = saved.read_text()
    for thing in (PLANT.poles, {"a": 1}):
        with pytest.raises(InputError, match="cannot be saved"):
            save(thing, saved)
    assert saved.read_text() == before
