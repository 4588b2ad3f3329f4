import pytest

from optctl import InputError, read_design

LAGS = """[system]
dt = 0.5
gain = [[2.0, 1.0]]
time_constant = [[10.0, 4.0]]
delay = [[3.2, 0.0]]
inputs = ["steam", "feed"]
outputs = ["T"]
disturbances = ["feed"]
"""
PID = '[controller]\nkind = "pid"\ngain = 0.2\nintegral_time = 10\n'
TANK = """[system]
dt = 1
inputs = ["inflow"]
derivatives = { level = "inflow + drain * level + leak" }
parameters = { drain = -2.0, leak = 0.0 }
operating_point = { inflow = 1.0 }
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "a.toml").write_text(text)
        return read_design(tmp_path / "a.toml")

    return read


def test_demands_go_by_the_names_of_the_ports(read):
    design = read(LAGS + PID + "[demands]\nT = [1, 2]\nfeed = [-1, 0]\ndwell = 5\nduration = 90")
    assert design.demands.ranges == {"T_ref": (1, 2), "feed": (-1, 0)}
    assert (design.demands.dwell, design.demands.duration) == ((5, 5), 90)
    assert not design.uncertainty


def test_shares_become_ranges_in_a_file_with_only_a_plant(read):
    design = read(TANK + '[uncertainty]\nparameters = { drain = "25%", leak = [0, 1] }\ndelay = 2')
    assert design.uncertainty.parameters == {"drain": (-2.5, -1.5), "leak": (0, 1)}
    assert design.uncertainty.delay == (2, 2)
    assert not design.demands
    text = '[uncertainty]\ngain = "50%"\ntime_scale = { feed = [1, 2] }\ndead_time = "25 %"'
    found = read(LAGS + text).uncertainty
    assert found.gain == {"steam": (0.5, 1.5), "feed": (0.5, 1.5)}
    assert found.time_scale == {"feed": (1, 2)}
    assert found.dead_time == {"steam": pytest.approx((2.4, 4.0))}


def test_the_dead_time_of_matrices_is_read_from_their_response(read):
    chain = "A = [[0.5, 1, 0], [0, 0, 1], [0, 0, 0]]\nB = [[0], [0], [1]]\nC = [[1, 0, 0]]"
    design = read(f'[system]\ndt = 2\n{chain}\n[uncertainty]\ndead_time = "50%"')
    assert list(design.uncertainty.dead_time.values()) == [(2, 6)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAGS + PID + "[demands]\nsteam = [0, 1]", "demands: unknown reference"),
        (LAGS + PID + "[demands]\nT = [0, 1]\nT_ref = [0, 1]", "its other name"),
        (LAGS + "[demands]\nsteam = [1, 0]", "demands.steam: .*low end first"),
        (LAGS + "[demands]\nsteam = [0, inf]", "finite"),
        (LAGS + "[demands]\ndwell = [0, 1]", "dwell: 0 s is too short"),
        (LAGS + "[demands]\nduration = [1, 2]", "one number"),
        (LAGS + '[uncertainty]\nparameters = { k = "1%" }', "has no parameters"),
        (LAGS + '[uncertainty]\ngain = "100%"', "factors above 0"),
        (LAGS + '[uncertainty]\ndead_time = { feed = "10%" }', "value is 0"),
        (LAGS + "[uncertainty]\nnoise = { steam = 1 }", "unknown sensor"),
        (LAGS + "[uncertainty]\nnoise = { T = -1 }", "0 or more"),
        (TANK + '[uncertainty]\ngain = "1%"', "for a linear model"),
        (TANK + "[uncertainty]\nparameters = { drain = 0.1 }", 'drain: .*"10%"'),
        (TANK + '[uncertainty]\nparameters = { drain = "10" }', 'drain: .*"10%"'),
        (TANK + '[uncertainty]\nparameters = { drian = "1%" }', "unknown parameter.*drain"),
        (TANK + '[governor]\nlimits = [{ text = "level <= 1", tolerance = -1 }]', "tolerance"),
    ],
)
def test_a_mistake_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
