import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

import ocp
from tests.ocp.support import curve

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
meshes = st.lists(st.floats(0.01, 1), min_size=1, max_size=6).map(lambda gaps: np.cumsum([0, *gaps]))
LINEAR = np.array([0.0, 1.0])


@quick
@given(meshes, st.lists(st.floats(-1, 1), min_size=2, max_size=6))
def test_a_polynomial_is_reproduced_on_any_mesh(breaks, coefficients):
    polynomial, times = Polynomial(coefficients), np.linspace(0, breaks[-1], 17)
    assert_allclose(curve([polynomial], breaks, len(coefficients))(times)[:, 0], polynomial(times), atol=1e-9)


@quick
@given(meshes, st.integers(0, 1000))
def test_subdividing_changes_no_value(breaks, seed):
    random, count = np.random.default_rng(seed), len(breaks) - 1
    whole = ocp.Piecewise(breaks, np.array([0.1, 0.5, 1]), random.normal(size=(count, 3, 2)))
    pieces, times = random.integers(1, 5, count), random.uniform(0, breaks[-1], 20)
    cut = whole.subdivided(pieces)
    assert len(cut.values) == pieces.sum()
    assert_allclose(cut(times), whole(times), atol=1e-10)


def test_interpolation_has_the_order_of_its_nodes():
    times = np.linspace(0, 2, 1001)
    coarse, fine = (
        abs(curve([np.exp], np.linspace(0, 2, n), 4)(times)[:, 0] - np.exp(times)).max() for n in (17, 33)
    )
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.1)


def test_a_break_belongs_to_the_later_interval_and_the_end_to_the_last():
    steps = ocp.Piecewise(np.array([0.0, 1, 2]), np.array([0.5]), np.array([[[5.0]], [[7.0]]]))
    assert steps(np.array([0, 0.999, 1, 2])).ravel().tolist() == [5, 5, 7, 7]


def test_a_control_is_clipped_to_its_bounds():
    controls = ocp.Controls(
        ocp.Piecewise(LINEAR, LINEAR, np.array([[[-2.0], [2.0]]])), np.array([[-1.0], [0.5]])
    )
    assert controls.shaped(controls.columns(np.array([0, 0.5, 1]))).ravel().tolist() == [-1, 0, 0.5]


def test_a_turning_vector_keeps_its_magnitude_between_nodes():
    columns = ocp.Piecewise(LINEAR, LINEAR, np.array([[[3.0, 0, 3], [0, 3, 3]]]))
    controls = ocp.Controls(columns, groups=((0, 1),))
    assert_allclose(controls.shaped(columns(np.array([0.5]))), [[3 / np.sqrt(2)] * 2])
    assert controls.shaped(np.zeros((1, 3))).tolist() == [[0, 0]]
