"""Loops called as machine code give what Python gives, and small kernels match numpy."""

import threading

import numpy as np
import pytest

from atlascore.kernels import adam, cache, machine, steps
from atlascore.kernels.jit import bare_kernel, cores, side_by_side, using_cores


def weighted(values, shape, factor, offset, flag, out):
    for y in range(shape[0]):
        for x in range(shape[1]):
            out[y, x] = values[y, x] * factor + offset * flag
    return values.size + values.strides[0] / 2


def copy_rows(source, out):
    for _ in range(0, 1, len(source) - len(out)):  # A step of zero raises.
        out[0] = source[0]


@pytest.fixture(autouse=True)
def nothing_kept(monkeypatch):
    monkeypatch.setattr(cache, "write", lambda *_: None)
    monkeypatch.setattr(cache, "digest", lambda _: "")


@pytest.mark.skipif(not machine.is_usable(), reason="machine code is called directly on Linux for x86-64 only")
def test_each_kind_of_argument_reaches_the_machine_code():
    loop, whole = bare_kernel(weighted), np.arange(48).reshape(6, 8)
    cases = [(whole.astype(np.float32), np.float32(0.5), True), (whole.astype(np.uint16)[::-2, 1::2], 0.1, False)]
    for values, factor, flag in cases:
        found, expected = np.zeros((2, *values.shape))
        result = loop(values, values.shape, factor, -(2**40), flag, found)
        assert (
            result
            == weighted(values.astype(float), values.shape, float(factor), -(2**40), flag, expected)
            + (values.strides[0] - values.astype(float).strides[0]) / 2
        )
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert "_through_numba" not in vars(loop)


def test_an_error_in_a_loop_is_not_lost():
    with pytest.raises(ValueError):  # noqa: PT011
        bare_kernel(copy_rows)(np.ones(3), np.ones(3))


def test_tasks_side_by_side_run_at_once_share_the_cores_and_keep_their_order():
    both = threading.Barrier(2, timeout=30)
    with using_cores(4):
        assert side_by_side([lambda n=n: (both.wait(), n, cores())[1:] for n in range(2)]) == [(0, 2), (1, 2)]
        with pytest.raises(ZeroDivisionError):
            side_by_side([lambda: 1, lambda: 1 / 0])


def test_a_step_repeats_a_share_of_the_one_before():
    gradient, velocity = np.random.default_rng(0).normal(size=(2, 3, 4, 5, 6)).astype(np.float32)
    squares, expected = np.ones((4, 5, 6), np.float32), gradient + 0.5 * velocity
    lengths = 0.9 + 0.1 * np.square(gradient).sum(0)
    assert steps.update_history(gradient, squares, 0.9, velocity, 0.5) == pytest.approx(lengths.mean(), 1e-5)
    np.testing.assert_allclose([gradient, velocity], [expected, expected], atol=1e-6)
    np.testing.assert_allclose(squares, lengths, rtol=1e-5)


def test_adam_matches_its_formula():
    state = np.random.default_rng(1).uniform(0.1, 1, (4, 37)).astype(np.float32)
    weights, slopes, means, squares = state.astype(float)
    means, squares = 0.9 * means + 0.1 * slopes, 0.99 * squares + 0.01 * slopes**2
    weights = weights - 0.02 * (means / np.sqrt(squares / (1 - 0.99**7)) + 0.3 * weights)
    adam.adam_step(state, 7, 0.02, 0.3)
    np.testing.assert_allclose(state, [weights, slopes, means, squares], rtol=1e-5)
