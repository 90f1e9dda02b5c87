"""Operators written in PyTorch or JAX: modules, lone functions, pairs and subclasses."""

import pickle

import numpy as np
import pytest

import sparta_gpu as sg
from bench.problems import dense_problem, gaussian, quarter_masks, sparse_signal
from helpers import batch_problem, error, single
from sparta_gpu.arrays.backend import backend_of, numpy_dtype, to_host
from sparta_gpu.operators.autodiff import BLOCK

pytestmark = pytest.mark.libraries


@pytest.fixture(params=["torch", "jax"])
def xp(request):
    module = request.getfixturevalue(request.param)
    return module if request.param == "torch" else module.numpy


def layer(torch, matrix):
    module = torch.nn.Linear(*matrix.shape[::-1], bias=False)
    module.weight = torch.nn.Parameter(torch.tensor(matrix))
    return module


def assert_is_matrix(operator, matrix):
    """Both ways, for complex data, in a vectorised block and in single calls."""
    rng = np.random.default_rng(0)
    X, U = (single(gaussian(rng, (BLOCK + 2, size), True)) for size in matrix.shape[::-1])
    field = operator @ X.reshape(-1, *operator.in_shape)
    back = operator.adjoint(U.reshape(-1, *operator.out_shape))
    np.testing.assert_allclose(field.reshape(U.shape), X @ matrix.T, atol=1e-4)
    np.testing.assert_allclose(back.reshape(X.shape), U @ matrix.conj(), atol=1e-4)


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("form", ["function", "pair", "wrapped pair", "subclass"])
def test_single_precision_code_with_noisy_data(xp, kind, form):
    A, x, y = dense_problem(0, 120, 60, 3, kind)
    noisy, M = y + 0.01 * np.random.default_rng(0).standard_normal(120), xp.asarray(single(A))

    class Mine(sg.Operator):
        in_shape, out_shape, dtype = (60,), (120,), single(A).dtype

        def forward(self, x):
            return xp.matmul(x, M.T)

        def adjoint(self, u):
            return xp.matmul(u, M.conj())

    pair = (lambda x: M @ x), (lambda u: M.conj().T @ u)
    operator = {
        "function": lambda: pair[0],
        "pair": lambda: pair,
        "wrapped pair": lambda: sg.as_operator(pair, out_shape=120),
        "subclass": Mine,
    }[form]()
    result, wanted = sg.solve(operator, xp.asarray(single(noisy))), sg.solve(A, noisy)
    assert (type(result.x), result.x.dtype, result.kernels) == (type(M), M.dtype, "numba")
    assert sg.relative_error(result.x, wanted.x) < 1e-3
    exact = sg.solve(operator, y)  # the code, not y, limits the precision
    assert (exact.status, type(exact.x), exact.x.dtype) == (
        "converged",
        np.ndarray,
        single(A).dtype,
    )
    assert error(exact, x) < 1e-5


@pytest.mark.parametrize("convert", [single, np.asarray])
def test_a_module_is_left_as_it_was(torch, convert):
    A, X, Y = batch_problem(3)
    module = layer(torch, convert(A))
    with torch.inference_mode(), torch.autocast("cpu"):
        result = sg.solve(module, torch.tensor(single(Y)))
    assert result.x.dtype == module.weight.dtype
    assert sg.relative_error(result.x, X, ndim=1).max() < 1e-5
    assert (module.weight.grad, module.weight.requires_grad, module.training) == (None, True, True)
    assert_is_matrix(pickle.loads(pickle.dumps(sg.as_operator(module))), A)


def test_modules_that_need_a_batch_or_channel_axis(torch):
    A = single(gaussian(np.random.default_rng(0), (30, 20)))
    flattening = torch.nn.Sequential(torch.nn.Flatten(), layer(torch, A))
    assert_is_matrix(sg.as_operator(flattening, in_shape=(4, 5)), A)
    torch.manual_seed(0)
    filters = torch.nn.Conv2d(1, 3, 3, bias=False)
    matrix = to_host(filters(torch.eye(20).reshape(20, 1, 4, 5))).reshape(20, 18).T
    assert sg.as_operator(filters, in_shape=(4, 5)).out_shape == (3, 2, 3)
    assert_is_matrix(sg.as_operator(filters, in_shape=(1, 4, 5), out_shape=18), matrix)


def test_a_function_that_cannot_be_vectorised_and_writes_to_its_input(torch):
    def doubled(x):
        return torch.zeros(5, dtype=x.dtype).add_(x.mul_(2))

    assert_is_matrix(sg.as_operator(doubled, in_shape=5), 2 * np.eye(5))


@pytest.mark.filterwarnings("ignore:Casting complex", "ignore::numpy.exceptions.ComplexWarning")
@pytest.mark.parametrize("how", ["refuses", "drops"])
def test_a_complex_field_of_a_signal_that_must_be_real(xp, how):
    A, x, _ = dense_problem(0, 160, 40, 3)
    M = xp.asarray(single(A))

    def function(x):
        return xp.fft.rfft(M @ (x.real if how == "drops" else x), norm="ortho")

    matrix, operator = np.fft.rfft(A, axis=0, norm="ortho"), sg.as_operator(function)
    assert_is_matrix(operator, matrix)
    result = sg.solve(operator, np.abs(matrix @ x))
    assert result.x.dtype == np.float32
    assert error(result, x) < 1e-5


def test_an_image_behind_masks_in_a_basis_and_in_a_composition(xp):
    rng = np.random.default_rng(0)
    masks = single(quarter_masks(rng, 3, (16, 16)))
    held = xp.asarray(masks)
    A = sg.as_operator(lambda x: xp.fft.fft2(held * x, norm="ortho"), in_shape=(16, 16))
    A = A @ (H := sg.Propagation((16, 16), wavelength=0.5, pixel=1, distance=9))
    x = sg.DCT().synthesize(sparse_signal(rng, (16, 16), 6))
    y = xp.asarray(single(np.abs(sg.CodedDiffraction(masks) @ H @ x)))
    result = sg.solve(A, y, basis=sg.DCT(), signal="real")
    assert (backend_of(result.x), numpy_dtype(result.x)) == (backend_of(y), np.float32)
    assert error(result, x) < 1e-4


def test_jax_in_double_precision(jax):
    A, x, y = dense_problem(0, 100, 60, 3, "complex")
    with jax.enable_x64(True):
        M = jax.numpy.asarray(A)
        assert error(sg.solve(jax.jit(lambda x: M @ x), jax.numpy.asarray(y)), x) < 1e-8


@pytest.mark.parametrize(
    "spoil, text",
    [
        (lambda xp, u: u + 1e-6, "does not map zero to zero"),
        (lambda xp, u: abs(u), "no abs"),
        (lambda xp, u: xp.clip(u, -100, 100), "clipping"),
        (lambda xp, u: xp.tanh(1e-3 * u), "activation"),
    ],
)
def test_a_function_that_is_not_linear(xp, spoil, text):
    M = xp.asarray(single(gaussian(np.random.default_rng(0), (30, 20))))
    with pytest.raises(ValueError, match=f"A is not linear.*{text}"):
        sg.solve(lambda x: spoil(xp, M @ x), np.ones(30))


def test_modules_that_cannot_be_used(torch):
    torch.manual_seed(0)
    nn, plain = torch.nn, layer(torch, np.ones((30, 20), np.float32))
    for module, text in (
        (nn.Linear(20, 30), "bias=False"),
        (nn.Sequential(plain, nn.ReLU(inplace=True)), "activation"),
        (nn.Sequential(plain, nn.Dropout()), "dropout"),
        (nn.Sequential(plain, norm := nn.BatchNorm1d(30)), r"eval\(\)"),
    ):
        with pytest.raises(ValueError, match=f"A is not linear.*{text}"):
            sg.solve(module, np.ones(30))
    assert norm.num_batches_tracked == 0
    with pytest.raises(TypeError, match=r"half precision.*A\.float\(\)"):
        sg.solve(plain.half(), np.ones(30))


def test_functions_that_cannot_be_used(xp):
    mask = xp.ones(8)
    with pytest.raises(TypeError, match=r"as_operator\(A, in_shape=\.\.\.\)"):
        sg.solve(lambda x: mask * x, np.ones(8))
    with pytest.raises(TypeError, match=r"pass the pair \(forward, adjoint\)"):
        sg.as_operator(np.fft.fft, in_shape=8)
    with pytest.raises(TypeError, match=r"fails on a signal of shape \(7,\)"):
        sg.as_operator(lambda x: mask * x, in_shape=7)
    with pytest.raises(TypeError, match="its result is"):
        sg.as_operator(lambda x: (mask * x, mask * x), in_shape=8)
    with pytest.raises(ValueError, match="must have 8 entries"):
        sg.as_operator(lambda x: mask * x, in_shape=8, out_shape=9)
