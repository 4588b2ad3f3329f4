"""The corners of the demands that the nonlinear governor's design visits."""

import itertools

import numpy as np
import pytest

from optctl.governors.nonlinear._survey import corners


@pytest.mark.parametrize("free", range(6))
def test_up_to_five_demands_get_every_corner(free):
    lowest, highest = np.array([7.0] + [-1.0] * free), np.array([7.0] + [2.0] * free)
    assert corners(lowest, highest) == list(itertools.product([7], *[(-1, 2)] * free))


@pytest.mark.parametrize("free", [6, 9, 31])
def test_any_two_of_more_demands_take_each_pair_of_ends_equally_often(free):
    points = np.array(corners(-np.ones(free), np.ones(free)))
    assert len(np.unique(points, axis=0)) == 32 and not points.sum(axis=0).any()
    np.testing.assert_array_equal(points.T @ points, 32 * np.eye(free))
