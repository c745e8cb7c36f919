"""Checks that an adapter looks and answers like its peer."""

import inspect

import numpy as np


def covariance(rng, size, *leading):
    root = rng.normal(size=(*leading, size, size + 2))
    return root @ root.swapaxes(-1, -2) / size


def assert_same(ours, theirs, tolerance=1e-9, name=""):
    """In structure, shape and value. Arrays must be ours to write in."""
    if isinstance(theirs, tuple | list):
        for k, pair in enumerate(zip(ours, theirs, strict=True)):
            assert_same(*pair, tolerance, f"{name}[{k}]")
    elif hasattr(theirs, "__dict__") and not isinstance(theirs, np.ndarray):
        assert vars(ours).keys() == vars(theirs).keys(), name
        for key, value in vars(theirs).items():
            assert_same(getattr(ours, key), value, tolerance, f"{name}.{key}")
    elif theirs is None or np.asarray(theirs).dtype == object:
        np.testing.assert_array_equal(ours, theirs, strict=True, err_msg=name)
    else:
        assert np.shape(ours) == np.shape(theirs), name
        assert np.ma.isMaskedArray(ours) == np.ma.isMaskedArray(theirs), name
        assert isinstance(ours, np.matrix) == isinstance(theirs, np.matrix), name
        size = np.abs(np.asarray(theirs)).max(initial=1e-300, where=np.isfinite(np.asarray(theirs)))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * size, err_msg=name)
        assert not isinstance(ours, np.ndarray) or ours.flags.writeable, name


def assert_same_signatures(ours, theirs):
    def arguments(function):
        return [(p.name, p.default) for p in inspect.signature(function).parameters.values()]

    assert arguments(ours) == arguments(theirs)
    for name, member in vars(theirs).items() if inspect.isclass(theirs) else ():
        if inspect.isfunction(member) and name[0] != "_":
            assert arguments(getattr(ours, name)) == arguments(member), name
        elif isinstance(member, property):
            assert isinstance(getattr(ours, name), property), name
