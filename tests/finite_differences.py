"""The one check of every gradient."""

import numpy as np
import pytest


def directional_derivative(function, step=1e-3):
    """f'(0), from central differences at two steps; the error is of order step⁴."""

    def central(h):
        return (function(h) - function(-h)) / (2 * h)

    return (4 * central(step / 2) - central(step)) / 3


def assert_gradient(function, point, gradient, *, directions=None, step=1e-3, tolerance=1e-7):
    """`gradient` is that of `function` at the array `point`, to `tolerance` of its own terms.

    By default it is checked along three random directions, each scaled like `point`.
    """
    point, gradient = np.asarray(point, float), np.asarray(gradient)
    assert gradient.shape == point.shape
    if directions is None:
        size = np.where(point == 0, 1, np.abs(point))
        directions = size * np.random.default_rng(0).normal(size=(3, *point.shape))
    for direction in directions:
        expected = directional_derivative(lambda h, d=direction: function(point + h * d), step)
        terms = gradient * direction
        assert terms.sum() == pytest.approx(expected, abs=tolerance * (1 + np.abs(terms).sum()))
