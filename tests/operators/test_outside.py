"""Outside code is run where it can run, and in the precision that it has."""

import gc
import weakref

import numpy as np
import pylops
import pytest

import sparta_gpu as sg
from bench.problems import dense_problem
from helpers import error, single


class Plain(sg.Operator):
    """Written for NumPy alone. It notes every call with any other array."""

    def __init__(self, matrix):
        self.matrix, self.refused = matrix, 0
        self.out_shape, self.in_shape, self.dtype = matrix.shape[:1], matrix.shape[1:], matrix.dtype

    def _times(self, x, matrix):
        if not isinstance(x, np.ndarray):
            self.refused += 1
            raise TypeError("not a NumPy array")
        return x @ matrix

    def forward(self, x):
        return self._times(x, self.matrix.T)

    def adjoint(self, u):
        return self._times(u, self.matrix.conj())


FORMS = {
    "subclass": lambda A: A,
    "composition": lambda A: np.eye(100) @ A,
    "pair": lambda A: (A.forward, A.adjoint),
    "PyLops": lambda A: pylops.MatrixMult(A.matrix, dtype=A.dtype),
}


@pytest.mark.parametrize("form", FORMS)
def test_numpy_code_takes_data_from_every_backend(place, form):
    A, x, y = dense_problem(0, 100, 30, 2, "complex")
    result = sg.solve(FORMS[form](Plain(A)), place(y), 2)
    assert type(result.x) is type(place(y))
    assert error(result, x) < 1e-8


@pytest.mark.gpu
@pytest.mark.parametrize("shape", [{"in_shape": 30}, {"out_shape": 100}])
def test_a_wrapped_pair_that_takes_only_cupy_arrays(shape):
    import cupy

    A, x, y = dense_problem(0, 100, 30, 2)
    M = cupy.asarray(A)
    operator = sg.as_operator((lambda x: M @ x, lambda u: M.T @ u), **shape)
    for given in (y, cupy.asarray(y)):
        result = sg.solve(operator, given, 2)
        assert type(result.x) is type(given)
        assert error(result, x) < 1e-8


def test_where_it_runs_is_found_out_once_and_does_not_keep_it_alive(strict):
    A, _, y = dense_problem(0, 100, 30, 2)
    sg.solve(Plain(A), strict(y), 2)  # first imports and compilations leave cycles of their own
    operator = Plain(A)
    gc.disable()
    try:
        for _ in range(2):
            assert sg.solve(operator, strict(y), 2).success
        assert operator.refused == 1
        alive, operator = weakref.ref(operator), None
        assert alive() is None
    finally:
        gc.enable()


def test_code_that_takes_the_devices_arrays_is_given_no_others(strict):
    A, x, y = dense_problem(0, 60, 20, 2)
    matrix, devices = strict(A), set()

    def forward(x):
        devices.add(x.device)
        return matrix @ x

    assert error(sg.solve((forward, lambda u: matrix.T @ u), strict(y), 2), x) < 1e-8
    assert devices == {matrix.device}


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("casting", ["no", "unsafe"])
def test_a_pair_that_takes_or_gives_only_single_precision(kind, casting):
    A, x, y = dense_problem(0, 100, 30, 2, kind)
    A = single(A)
    pair = [lambda v, M=M: M @ v.astype(M.dtype, casting=casting) for M in (A, A.conj().T)]
    result = sg.solve(pair, y)
    assert (result.status, result.x.dtype) == ("converged", A.dtype)
    assert error(result, x) < 1e-5


def test_a_fault_of_the_code_is_raised_rather_than_its_refusal(strict):
    faulty = Plain(np.ones((4, 3)))
    faulty.in_shape = (5,)
    with pytest.raises(ValueError, match="size 3 is different from 5") as raised:
        sg.solve(faulty, strict(np.ones(4)))
    assert "not a NumPy array" in raised.value.__notes__[0]
