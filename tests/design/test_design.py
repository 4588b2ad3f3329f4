import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

from optctl import (
    InputError,
    LinearSystem,
    OptctlError,
    OptctlWarning,
    SizeLimitError,
    maximal_admissible_set,
    read_design,
    save,
)
from optctl.studies import compare
from optctl.studies._design_target import DesignTarget

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.toml"))
MATRICES = """A = [[1.0, 0.1], [-0.0917, 0.83179]]
B = [[0.0], [0.0917]]
C = [[1.0, 0.0], [0.0, 1.0]]
"""
SMALLEST = f"""[system]
dt = 0.1
{MATRICES}inputs = ["r"]
outputs = ["position", "speed"]

[governor]
kind = "scalar"
limits = ["abs(position) <= 1", "-0.1 <= speed <= 0.1"]
"""
TANK = """[system]
dt = 0.5
inputs = ["inflow [l/s]"]
outputs = ["level [m]", "outflow"]
derivatives.level = "(inflow - outflow) / area"
definitions = { outflow = "0.5 * root", root = "sqrt(level)" }
parameters.area = 2
valid = "level > 0"
operating_point = { inflow = 1, level = 3 }

[governor]
limits = ["3 <= level <= 4.5", "abs(inflow - outflow) <= 0.1"]
"""
LAG = """[system]
dt = 0.5
gain = 2
time_constant = 4
delay = 0.75
inputs = "u"
outputs = "y"
"""
GOVERNED = '[governor]\nlimits = ["abs(u) <= 0.6", "abs(y) <= 1"]\n'
PREDICTIVE = "[mpc]\nhorizon = 20\noutput_weight = 1\nmove_weight = 0.1\n"


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "design.toml").write_text(text, "utf-8")
        return tmp_path / "design.toml"

    return write


def margins(result):
    return [margin.worst_margin for margin in result.margins().values()]


def test_the_smallest_file_gives_the_set_that_python_gives(write):
    loop = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1)
    expected = maximal_admissible_set(loop, ["abs(y1) <= 1", "abs(y2) <= 0.1"])
    governor = read_design(write(SMALLEST)).build()
    assert type(governor).__name__ == "ScalarGovernor"
    assert governor.admissible.polytope() == expected.polytope()


@pytest.mark.parametrize(
    "model",
    [
        "A = [[0, 1], [-2, -3]]\nB = [0, 1]\nC = [4, 0]\ncontinuous = true",
        "numerator = [4]\ndenominator = [1, 3, 2]",
        'file = "continuous.mat"',
        'file = "struct.mat"\ncontinuous = true',
        'file = "discrete.npz"\nvariables = { A = "Ad", B = "Bd" }',
        'file = "saved.json"',
        'derivatives = { a = "b", b = "u1 - 2 * sin(a) - 3 * b" }\ndefinitions.y1 = "4 * a"\n'
        'inputs = "u1"\noutputs = "y1"\noperating_point.u1 = 0',
    ],
)
def test_every_form_gives_the_same_model(write, tmp_path, model):
    A, B, C = np.array([[0, 1.0], [-2, -3]]), np.array([[0], [1.0]]), np.array([[4.0, 0]])
    Ad, Bd, *_ = scipy.signal.cont2discrete((A, B, C, 0), 0.1)
    scipy.io.savemat(tmp_path / "continuous.mat", {"A": A, "B": B, "C": C, "D": 0, "Ts": 0})
    scipy.io.savemat(tmp_path / "struct.mat", {"sys": {"a": A, "b": B, "c": C}})
    np.savez(tmp_path / "discrete.npz", Ad=Ad, Bd=Bd, C=C, dt=0.1)
    save(LinearSystem(A, B, C), tmp_path / "saved.json")
    text = f'[system]\ndt = 0.1\n{model}\n[governor]\nlimits = "abs(y1) <= 1"'
    found = read_design(write(text)).model
    power = np.linalg.matrix_power
    for k in range(4):
        assert_allclose(found.C @ power(found.A, k) @ found.B, C @ power(Ad, k) @ Bd, rtol=1e-9)


def test_equations_are_trimmed_and_linearized(write):
    model = read_design(write(TANK)).model
    assert model.operating_point == pytest.approx({"level": 4, "inflow": 1, "outflow": 1})
    assert_allclose(model.A, np.exp(-0.5 / 16))
    held = read_design(write(TANK.replace("valid", 'trim = "level"\nvalid'))).model
    assert held.u0 == pytest.approx(np.sqrt(3) / 2)


def test_an_operating_point_makes_the_limits_absolute(write):
    text = SMALLEST.replace("[gov", "operating_point = { r = 50, position = 20 }\n[gov")
    governor = read_design(write(text.replace("abs(position)", "abs(position - 20)"))).build()
    expected = read_design(write(SMALLEST)).build().step(49.0, [0, 0])
    assert governor.step(99.0, [0, 0]) == pytest.approx(50 + expected)


def test_every_kind_keeps_the_limits_on_the_default_profile(write):
    target = DesignTarget(write(SMALLEST))
    results = compare(target, kinds=target.kinds).results
    assert len(results) == 8
    assert min(margins(results.pop("none"))) < -0.5
    for kind, result in results.items():
        assert -1e-7 < min(margins(result)) < 1e-3, kind
        assert result["position"].max() == pytest.approx(0.9, abs=0.02), kind
        assert result["position"][-1] == pytest.approx(-0.9, abs=0.02), kind


@pytest.mark.parametrize(
    "controller",
    ['kind = "IMC"\ntau = 0.7', 'kind = "pid"\ngain = 1\nintegral_time = 4', 'kind = "lqg"'],
)
def test_a_plant_with_a_delay_is_governed_from_its_sensor_alone(write, controller):
    path = write(f"{LAG}[controller]\n{controller}\n{GOVERNED}{PREDICTIVE}")
    assert read_design(path).build().ports.measurements == ("y",)
    results = compare(path).results
    assert list(results) == ["none", "scalar", "mpc"]
    assert min(margins(results.pop("none"))) < -0.1
    for result in results.values():
        assert min(margins(result)) > -1e-6
        assert result["y"][-1] == pytest.approx(-0.9, abs=1e-3)


def test_an_mpc_alone_and_an_added_limit(write):
    path = write(LAG + PREDICTIVE + 'limits = ["abs(u) <= 0.6"]')
    (result,) = compare(path, limits=["abs(rate(u)) <= 0.1"]).results.values()
    assert_allclose(margins(result), 0, atol=1e-6)


def test_a_profile_is_read_beside_the_design_and_converted(write, tmp_path):
    (tmp_path / "log.csv").write_text("Zeit [min];Y [cm];y_ref [cm]\n0;1;0\n0,5;2;50\n1;3;50\n")
    text = LAG.replace('"y"', '"y [m]"') + PREDICTIVE + '[profiles.log]\nfile = "log.csv"'
    for profile in (None, tmp_path / "log.csv"):
        comparison = compare(write(text), profile)
        assert_array_equal(comparison.profile.time, [0, 30, 60])
        assert comparison.results["mpc"]["y"][-1] == pytest.approx(0.5, abs=1e-3)


def test_a_target_pickles_and_is_tuned_for_sweeps(write):
    original = DesignTarget(write(TANK + "epsilon = 0.01"))
    target = pickle.loads(pickle.dumps(original))
    assert (target.uncertain, target.tunings("scalar")) == (("area",), {"epsilon": 0.01})
    governor = target.controller("scalar", target.limits, {"epsilon": 0.2})
    assert governor.admissible.epsilon == 0.2
    result = target.simulate(
        target.plant().with_parameters(area=3.0), governor, target.profile(), {}
    )
    assert result["level"][0] == pytest.approx(4)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_breaks_its_limits_only_without_a_governor(path):
    comparison = compare(path)
    results = dict(comparison.results)
    assert max(margins(results.pop("none"))) < 0
    for kind, result in results.items():
        assert min(margins(result)) > -1e-6, kind
        assert 0 < comparison.metrics()[kind]["tracking_error_percent"] < 30


def test_there_are_five_examples():
    assert len(EXAMPLES) == 5


def changed(old, new, text=SMALLEST):
    assert old in text
    return text.replace(old, new, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (changed("limits", "limit"), "governor: unknown key 'limit'; did you mean 'limits'"),
        (changed("[system]", "[plant]"), "unknown key 'plant'.*system"),
        (changed("[governor]\n", ""), r"system: unknown key 'kind'.*is a key of \[governor\]"),
        (changed("dt = 0.1\n", ""), "system.dt is missing"),
        (changed("dt = 0.1", 'dt = "0.1"'), "system.dt must be a number"),
        (changed("dt = 0.1", "dt = 0"), "system.dt must be above 0"),
        (changed("dt = 0.1", "dt = 0,1"), "line 2.*with a point"),
        (changed("[1.0, 0.1]", "[1.0 0.1]"), "line 3.*write a matrix as"),
        (changed('"scalar"', "scalar"), "double quotes"),
        (changed('"scalar"', "\u201cscalar\u201d"), "straight quotes"),
        (changed("0.83179", '"0.83179"'), "system.A: must hold numbers"),
        (changed("0.83179", "true"), "system.A: must hold numbers"),
        (changed("0.83179", "nan"), r"system: A\[1, 1\] is NaN"),
        (changed("0.83179", "0,83179"), "system: A must hold real numbers in rows of equal"),
        (changed("0.83179", "1.5"), r"unstable \(pole.*\[controller\].*continuous = true"),
        (changed("[[0.0], [0.0917]]", "[[0.0]]"), "system: B has shape"),
        (changed("B = ", "gain = "), "has both A and gain"),
        (changed("dt = 0.1", "dt = 0.1\ndelay = 1"), "delay goes with numerator"),
        (changed(MATRICES, ""), "system: it has no model"),
        (changed(MATRICES, 'file = "no.mat"\n'), "system: file: cannot read"),
        (changed("scalar", "scaler"), "governor.kind: unknown kind.*did you mean 'scalar'"),
        (changed("<= speed", "<= sped"), r"governor.limits\[2\].*did you mean 'speed'"),
        (changed("abs(position)", "position^2"), "not linear.*linearize = true"),
        (changed("abs(position) <= 1", "speed >= 0.05"), "governor: .*speed >= 0.05"),
        (changed("abs(position)", "__import__('os').system('x')"), "unknown function"),
        (SMALLEST + "weight = 2", "weight is not a setting of the kind scalar"),
        (SMALLEST + "epsilon = 2", "governor: epsilon"),
        (SMALLEST + PREDICTIVE, r"add a \[controller\]"),
        (SMALLEST + "[disturbance_bounds]\nw = [0, 1]", "disturbance_bounds: unknown input"),
        (SMALLEST + "[profiles.a]\ntime = [0, 1]", "profiles.a: give either time and values"),
        (SMALLEST + "[profiles.a]\ntime = [0, 1]\nvalues.r = [1, 2, 3]", "values.r has 3 values"),
        ("version = 2\nnew = 1\n" + SMALLEST, "version 2.*newer optctl"),
        (LAG, "nothing to design"),
        (LAG + '[controller]\nkind = "imc"', "controller: imc needs tau"),
        (LAG + '[controller]\nkind = "pid"\ntau = 1', "tau is not a setting of the kind pid"),
        (LAG + '[controller]\nkind = "pid"\ngain = 50\n' + GOVERNED, "unstable.*retune"),
        (changed("/ area", "/ aera", TANK), "derivatives.level: unknown signal.*'area'"),
        (
            changed("sqrt(level)", "outflow", TANK),
            "outflow uses root uses outflow|root uses outflow uses root",
        ),
        (changed("sqrt(level)", "open('f')", TANK), "definitions.root: unknown function 'open'"),
        (changed("area = 2", "area = 2\nparameters.level = 1", TANK), "'level' names two things"),
        (changed("inflow = 1, ", "", TANK), "operating_point: it has no value for inflow"),
        (changed("inflow = 1,", "inflow = -1,", TANK), "system: operating_point: "),
        ("a = " + "[" * 5000, "is not valid TOML"),
    ],
    ids=lambda value: "file" if "\n" in value or len(value) > 99 else value[:40],
)
def test_an_error_names_the_file_and_the_key(write, text, message):
    with pytest.raises(OptctlError, match=f"design.toml.*(?:{message})"):
        design = read_design(write(text))
        design.build(), design.profiles


def test_continuous_matrices_do_not_pass_for_discrete_in_silence(write):
    text = changed("[[1.0, 0.1], [-0.0917, 0.83179]]", "[[-0.02, 0.04], [0, -0.04]]")
    with pytest.warns(OptctlWarning, match="continuous = true"):
        read_design(write(text))


def test_a_key_that_slipped_under_the_parameters_is_noticed(write):
    with pytest.warns(OptctlWarning, match="no equation uses the parameter delay"):
        read_design(write(changed("area = 2", "area = 2\nparameters.delay = 1", TANK)))


def test_a_sample_time_in_a_file_must_agree(write, tmp_path):
    np.savez(tmp_path / "model.npz", A=np.eye(2) / 2, B=np.ones((2, 1)), Ts=0.02)
    with pytest.raises(InputError, match="set dt = 0.02"):
        read_design(write(changed(MATRICES, 'file = "model.npz"\n')))


def test_a_huge_file_is_refused(write):
    with pytest.raises(SizeLimitError, match="4 MB"):
        read_design(write(SMALLEST + "#" * 5_000_000))


def test_seeded_damage_gives_a_design_or_one_of_our_errors(write):
    random = np.random.default_rng(11)
    texts = [path.read_text() for path in EXAMPLES if path.stem in ("servo", "position_loop")]
    texts += [TANK, f'{LAG}[controller]\nkind = "imc"\ntau = 1\n{GOVERNED}{PREDICTIVE}']
    strangers = ["[]", "[[]]", "{}", '""', '"x"', '["x"]', "-1", "0", "inf", "1e300", "true"]
    strangers += ["[1, 2]", "[[1], [2, 3]]", "{ x = 1 }", "1979-05-27", "9" * 400]
    outcomes = set()
    for _ in range(500):
        lines = texts[random.integers(len(texts))].split("\n")
        i = random.choice([i for i, line in enumerate(lines) if " = " in line])
        lines[i] = f"{lines[i].partition(' = ')[0]} = {random.choice(strangers)}"
        with warnings.catch_warnings(action="ignore"):
            try:
                design = read_design(write("\n".join(lines)))
                design.profiles, design.build(design.kinds[-1])
                outcomes.add("built")
            except OptctlError:
                outcomes.add("refused")
    assert outcomes == {"built", "refused"}


def test_max_rows_is_not_ignored_by_a_kind_that_cannot_use_it(write):
    few = SMALLEST + "max_rows = 20\n"
    assert read_design(write(few)).build("extended-command").admissible.exact is None
    with pytest.raises(InputError, match="max_rows is not a setting of the kind extended-command"):
        read_design(write(few.replace('"scalar"', '"extended-command"'))).build()
