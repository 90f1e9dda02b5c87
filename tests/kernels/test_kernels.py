"""The CPU kernels against their portable twins, and the twins against their definitions."""

import numpy as np
import pytest
import skimage.restoration
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

from sparta_gpu.problem.priors.penalties import grid
from sparta_kernels.checked import DTYPES
from sparta_kernels.cpu import CpuKernels, likeness, selection, threads
from sparta_kernels.portable import PortableKernels

CPU, TWIN = CpuKernels(), PortableKernels(np)
each_dtype = pytest.mark.parametrize("dtype", DTYPES)
seeds, batches = st.integers(0, 2**32), st.integers(1, 5)
widths = st.one_of(st.integers(1, 40), st.sampled_from([513, 8192, 20_001]))


def values(rng, shape, dtype):
    """On a grid, so that there are zeros and ties and every power is exact."""
    reach = rng.choice([1, 4, 900])
    real, imaginary = rng.integers(-reach, reach + 1, (2, *shape)) / 2 ** int(np.log2(reach))
    return (real + 1j * imaginary if "complex" in dtype else real).astype(dtype)


def reals(x, dtype):
    return np.asarray(x, np.finfo(dtype).dtype)


def agree(name, *arguments, slack=1):
    before = [np.copy(x) for x in arguments]
    outputs = [getattr(kernels, name)(*arguments) for kernels in (CPU, TWIN)]
    for got, wanted in zip(*(x if isinstance(x, tuple) else (x,) for x in outputs), strict=True):
        assert got.dtype == wanted.dtype
        tolerance = slack * (2e-4 if np.finfo(got.dtype).bits == 32 else 1e-11)
        tolerance *= max(1, np.abs(wanted).max())
        np.testing.assert_allclose(got, wanted, atol=tolerance, equal_nan=False)
    for x, original in zip(arguments, before, strict=True):
        np.testing.assert_array_equal(x, original)


@each_dtype
@given(seeds, batches, widths, st.sampled_from([0.0, 0.25, 0.5]))
def test_elementwise_kernels(dtype, seed, batch, width, ratio):
    rng = np.random.default_rng(seed)
    x, y = (values(rng, (batch, width), dtype) for _ in range(2))
    psi = reals(rng.integers(-20, 30, (batch, width)) * 0.1234, dtype)
    a, b = reals(rng.uniform(0.05, 1, (2, batch)), dtype)
    approximate = 1 if psi.itemsize == 4 else 1e6  # the compiled exp() is a polynomial
    agree("dot", x, x + y)
    agree("combine", a, x, b, y)
    agree("truncated_residual", x, psi, ratio)
    agree("reflect", x, y, psi, 1 - ratio, 0.75)
    agree("curvature", x, psi, y)
    agree("field_pull", x, psi, a, slack=approximate)
    for nonnegative in (False, True)[: 1 + np.isrealobj(x)]:
        agree("soft_cut", x, a, a + b, ratio, nonnegative)
        agree("denoise", x, a, b / 20, a / 50, nonnegative, slack=approximate)
    if np.iscomplexobj(x):
        agree("modulate", y, x)
        agree("demodulate", y, x[None], 0.5)
    agree("pad", x, (batch + 3, width + 1), (2, 0))


@each_dtype
@pytest.mark.parametrize("shape", [(2,), (20_001,), (5, 7), (130, 131), (3, 4, 5), (3, 9000)])
def test_shrinkage_kernels(dtype, shape):
    rng, (links, strides) = np.random.default_rng(0), grid(shape, len(shape))
    x, y, z = (values(rng, (3, np.prod(shape)), dtype) for _ in range(3))
    dual = values(rng, (3, *links.shape), dtype) * links
    a, b = reals(rng.uniform(0.05, 1, (2, 3)), dtype)
    agree("dual_step", x, dual, links, strides, a, b, 1.5)
    agree("extrapolate", x, y, z, a)
    for nonnegative in (False, True)[: 1 + np.isrealobj(x)]:
        agree("soft_step", x, y, a, b, 0.7, None, (), nonnegative)
        for weights in (abs(z), abs(z[:1])):
            agree("soft_step", x, y, a, b, weights, dual, strides, nonnegative)


@pytest.mark.parametrize("count", [1, 2, 5, 101])
def test_the_ground_level_is_a_lower_quartile(count):
    z, gradient = np.random.default_rng(0).standard_normal((2, 2, 300))
    sample, step = np.arange(count) * 2, np.array([0.5, 2])
    level = CPU.ground_level(z, gradient, step, np.array([0.0, 99]), sample, 0.5)
    wanted = np.quantile(abs(2 * z - gradient)[0, sample], 0.25, method="inverted_cdf")
    np.testing.assert_allclose(level, [2 * wanted, 99])


def test_the_dual_steps_reach_the_minimiser_of_total_variation():
    noisy = np.random.default_rng(0).standard_normal((9, 11))
    (links, strides), row, zero = grid(noisy.shape, 2), noisy.reshape(1, -1), np.zeros(1)
    dual = np.zeros((1, *links.shape))
    for _ in range(3000):
        x = CPU.soft_step(row, row, zero, zero, 0.0, dual, strides, False)
        dual = CPU.dual_step(x, dual, links, strides, zero + 1, zero + 1, 0.4)
    wanted = skimage.restoration.denoise_tv_chambolle(noisy, 0.4, eps=0, max_num_iter=8000)
    np.testing.assert_allclose(x.reshape(noisy.shape), wanted, atol=2e-3)


@each_dtype
@given(seeds, batches, widths, st.booleans(), st.sampled_from([0, 0.25]))
def test_threshold_step(dtype, seed, batch, width, nonnegative, floor):
    rng = np.random.default_rng(seed)
    z, gradient = (values(rng, (batch, width), dtype) for _ in range(2))
    k = rng.choice([0, 1, width, *rng.integers(1, width + 1, 3)], batch)
    step, floors = reals(rng.choice([0, 0.5, 1], batch), dtype), reals([floor] * batch, dtype)
    arguments = z, gradient, step, k, floors, nonnegative and np.isrealobj(z)
    np.testing.assert_array_equal(CPU.threshold_step(*arguments), TWIN.threshold_step(*arguments))


def largest(kernels, x, k):
    zero = np.zeros(1)
    return kernels.threshold_step(x[None], x[None], zero, np.array([k]), zero, False)[0]


@pytest.mark.parametrize("kernels", [CPU, TWIN])
def test_ties_go_to_the_lowest_index_and_nan_is_dropped(kernels):
    x = np.array([1, -2, np.nan, 2, 3, 2, -2])
    assert largest(kernels, x, 3).tolist() == [0, -2, 0, 2, 3, 0, 0]


@pytest.mark.parametrize("n", [27_000, 3 * selection.SEGMENT + 5])
@pytest.mark.parametrize("pattern", ["random", "equal", "sorted", "sample high", "sample low"])
def test_long_rows_and_misleading_samples(n, pattern):
    x = np.random.default_rng(0).standard_normal(n)
    x = {"equal": np.sign(x), "sorted": np.sort(x)}.get(pattern, x)
    x[:: int(n ** (1 / 3)) | 1] *= {"sample high": 100, "sample low": 0.01}.get(pattern, 1)
    for k in (1, n // 10, n):
        keep = np.argsort(-np.abs(x), kind="stable")[:k]
        np.testing.assert_array_equal(np.flatnonzero(largest(CPU, x, k)), np.sort(keep))


# With five float32 columns, OpenBLAS on AVX-512 also computes on whatever its stack holds. That can
# raise the "invalid" flag although the product is right. A NaN in the product fails in `agree`.
@pytest.mark.filterwarnings("ignore:invalid value encountered in matmul")
@pytest.mark.parametrize(
    "dtype, order", [*((d, "C") for d in DTYPES), ("float64", "F"), ("complex64", "F")]
)
@given(seeds, batches, st.sampled_from([1, 2, 7, 262]), st.sampled_from([1, 5, 700]))
def test_matrix_kernels(dtype, order, seed, batch, m, n):
    rng = np.random.default_rng(seed)
    A, u = np.asarray(values(rng, (m, n), dtype), order=order), values(rng, (batch, m), dtype)
    z = values(rng, (batch, n), dtype) * (rng.random((batch, n)) < rng.choice([0, 0.005, 1]))
    agree("power_sums", A, 0.5)
    agree("support_scores", A, 0.5, np.ascontiguousarray(u.real))
    agree("field", A, z)
    agree("back_within", A, u, z)
    np.testing.assert_allclose(TWIN.support_scores(A, 1.0, u.real), u.real @ abs(A) ** 2, atol=1e-2)


@pytest.mark.parametrize(
    "matrix, rows", [("float32",) * 2, ("float64", "complex128"), ("complex128",) * 2]
)
def test_a_product_does_not_read_the_rows_that_get_no_weight(matrix, rows):
    rng = np.random.default_rng(0)
    A, u = values(rng, (2047, 2051), matrix), values(rng, (1, 2047), rows)
    u[0, rng.random(2047) < 0.5] = 0
    wanted, A[u[0] == 0] = u @ A, np.nan
    got = CPU.product(u, A)
    assert got.dtype == wanted.dtype
    np.testing.assert_allclose(got, wanted, atol=1e-3)


@pytest.mark.parametrize("dtype, order", [("float64", "F"), ("complex64", "C")])
@pytest.mark.parametrize("n", [2, 130, 2500])
@pytest.mark.parametrize("function", [likeness.likeness, likeness.plain_likeness])
def test_likeness_is_the_largest_cosine_over_some_rows(dtype, order, n, function):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50, n, 2)) @ [1e-20, 1e-20j]
    A = np.asarray(A if "complex" in dtype else A.real, dtype, order)
    rows, gains, places = np.arange(3, 50, 2), rng.uniform(1e20, 2e20, 24), np.array([0, n - 1])
    unit = gains[:, None] * A[rows]
    unit /= np.linalg.norm(unit, axis=0)
    others = np.arange(n) != places[:, None]
    cosines, alike = (abs(B[:, places].conj().T @ B) * others for B in (unit, abs(unit)))
    found = function(A, rows, gains, places)
    np.testing.assert_allclose(found.parallel, cosines.max(axis=1), rtol=1e-4)
    np.testing.assert_allclose(found.same, alike.max(axis=1), rtol=1e-4)
    assert found.double.tolist() == alike.argmax(axis=1).tolist()


def test_the_extremes_of_a_stack_equal_their_twin():
    rng = np.random.default_rng(0)
    A, marks = rng.standard_normal((3, 50, 40)), rng.random((4, 40)) < 0.1
    which, rows, gains = np.array([2, 0, 0, 1]), np.arange(3, 50, 2), rng.uniform(1, 2, (4, 24))
    given = A, which, rows, gains, marks, np.array([5, 0, 39, 7])
    np.testing.assert_allclose(likeness.extremes(*given), likeness.plain_extremes(*given), 1e-4)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_powers_neither_underflow_nor_overflow(order, size):
    A = np.full((9, 40), size, np.float32, order)
    np.testing.assert_allclose(CPU.power_sums(A, 1 / size)[1], 9, rtol=1e-5)
    np.testing.assert_allclose(CPU.support_scores(A, 1 / size, np.ones((1, 9), "f4")), 9, rtol=1e-5)


@each_dtype
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("real_signal", [False, True])
@pytest.mark.parametrize("with_offset", [False, True])
def test_fit_columns(dtype, seed, real_signal, with_offset):
    """The seeds are fixed, because the fit is local: where two terms nearly cancel in many
    readings, it can rightly stop at a minimum beside x. Hypothesis would meet such a seed now and
    then, since its draws depend on which modules have been imported.
    """
    rng = np.random.default_rng(seed)
    A = values(rng, (90, 300), dtype)
    x = (rng.random((2, 300)) < 0.012) * (2 + values(rng, (2, 300), dtype))
    x = np.ascontiguousarray(x.real) if real_signal else x
    rows, columns = reals(rng.uniform(0.5, 1, 90), dtype), reals(rng.uniform(0.1, 0.2, 300), dtype)
    offset = values(rng, (2, 90), dtype) if with_offset else None
    psi = np.abs((x * columns) @ A.T * rows + (0 if offset is None else offset))
    psi[:, :3] = -1
    twin = PortableKernels(np)
    twin.column_steps = CPU.column_steps
    arguments = A, rows, columns, x * reals(rng.uniform(0.97, 1.03, 300), dtype), psi, offset
    for kernels, most in ((CPU, 300), (twin, 300), (twin, 15)):  # the last gathers its columns
        z, field = kernels.fit_columns(*arguments, reals([1e-12, 1e-12], dtype), most)
        assert z.dtype == x.dtype
        np.testing.assert_array_equal(z != 0, x != 0)
        np.testing.assert_allclose(np.abs(field)[:, 3:], psi[:, 3:], atol=1e-4)
        np.testing.assert_allclose(np.abs(z), np.abs(x), atol=1e-3)


def test_sums_do_not_depend_on_the_thread_count():
    x = np.random.default_rng(0).standard_normal((1, 1 << 21)).astype(np.float32)
    results = []
    for count in (1, 3):
        with threads.thread_limit(count):
            results.append(CPU.truncated_residual(x, np.abs(x[:, ::-1]), 0.5)[1])
    assert results[0] == results[1]


def test_the_phase_posterior_is_the_bessel_ratio():
    psi = np.geomspace(1e-3, 1e4, 200)[None]
    pull, _ = TWIN.field_pull(np.ones((1, 200), complex), psi, np.array([2.0]))
    np.testing.assert_allclose(
        (1 + pull.real) / psi, special.i1e(psi) / special.i0e(psi), rtol=1e-4
    )


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("seen", [-2.0, -0.3, 0.0, 0.8, 3.0])
def test_the_denoiser_is_the_posterior_mean(nonnegative, seen):
    density, noise = 0.1, 0.25  # the nonzeros have variance 1

    def moment(p):
        def weighted(x):
            return x**p * np.exp(-(x**2) / 2 - (seen - x) ** 2 / (2 * noise)) / np.sqrt(2 * np.pi)

        return (
            density * (1 + nonnegative) * integrate.quad(weighted, 0 if nonnegative else -9, 9)[0]
        )

    total = moment(0) + (1 - density) * np.exp(-(seen**2) / (2 * noise))
    mean, gain = moment(1) / total, 1 / (1 + noise)
    prior = np.array([[gain], [gain * noise], [density / (1 - density) * np.sqrt(1 - gain)]])
    x, sums = TWIN.denoise(np.array([[seen]]), *prior, nonnegative)
    wanted = mean, moment(2) / total - mean**2, moment(0) / total
    np.testing.assert_allclose([x[0, 0], *sums[0, :2]], wanted, rtol=1e-3, atol=1e-9)
