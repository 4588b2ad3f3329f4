import numpy as np
import pytest
from scipy.optimize import linprog

from optctl.governors._cascade_rule import cross_section


@pytest.mark.parametrize("width", [np.inf, 2.0, 0.1])
def test_a_cross_section_with_no_room_has_the_least_violation_of_a_linear_program(width):
    for seed in range(30):
        random = np.random.default_rng(seed)
        slope = random.choice([-1, 1], 200) * random.uniform(0.05, 3, 200)
        slack = slope * random.normal() + slope**2 / 4 - 1  # the tangents of a parabola
        change = cross_section(slope, slack, width, 0.0)
        rows = np.column_stack([slope, -np.ones(200)])
        least = linprog([0, 1], rows, slack, bounds=[(-width, width), (None, None)])
        assert abs(change) <= width
        assert (slope * change - slack).max() == pytest.approx(least.fun, abs=1e-9)
