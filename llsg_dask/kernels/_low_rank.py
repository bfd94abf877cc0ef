"""Low-rank approximations of a (frames, pixels) matrix.

Products with the data are in float32. Everything that squares the data's range of singular
values, which is a small Gram matrix, is in float64.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from llsg_dask._types import Float32, Float64

Factors: TypeAlias = tuple[Float32, Float32]
"""A (frames, rank) and a (rank, pixels) matrix, whose product is the approximation."""

Solver: TypeAlias = Callable[[Float32], Factors]

OVERSAMPLING = 14
_FIRST_STEPS = 4
_BLOCK_VALUES = 1 << 18


def leading_eigenpairs(gram: Float64, count: int) -> tuple[Float64, Float64]:
    """Return the largest eigenvalues of a symmetric matrix, descending, and their columns."""
    size = len(gram)
    if count * 8 < size:
        values, vectors = linalg.eigh(
            gram, subset_by_index=(size - count, size - 1), driver="evx", check_finite=False
        )
    else:
        values, vectors = np.linalg.eigh(gram)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def reciprocal(values: Float64) -> Float64:
    """Return 1 / values for descending eigenvalues, with 0 for those lost in rounding."""
    return 1 / np.where(values > max(values[0], 0) * 1e-14, values, np.inf)


def _principal_rows(rows: Float32) -> tuple[Float32, Float64]:
    """Return an orthonormal basis of the rows, strongest first, and the rotation that sorts it."""
    exact = rows.astype(np.float64)
    values, rotation = leading_eigenpairs(exact @ exact.T, len(rows))
    return ((rotation * np.sqrt(reciprocal(values))).T @ exact).astype(np.float32), rotation


def _orthonormal_rows(rows: Float32) -> Float32:
    """Return an orthonormal basis of the rows, by Cholesky unless they are nearly dependent."""
    exact = rows.astype(np.float64)
    gram = exact @ exact.T
    lower, failed = lapack.dpotrf(gram, lower=True)
    if failed or (lower.diagonal() ** 2 < 1e-10 * gram.diagonal()).any():
        return _principal_rows(rows)[0]
    return np.asarray(lapack.dtrtri(lower, lower=True)[0] @ exact, np.float32)


def dominant_frames(matrix: Float32, rank: int, rng: np.random.Generator) -> Float32:
    """Return orthonormal rows that roughly span the leading left singular vectors, and more."""
    size = min(rank + OVERSAMPLING, *matrix.shape)
    # Drawn per frame, not per pixel, so that one dropped pixel leaves the draw as it was.
    basis = rng.standard_normal((size, len(matrix)), dtype=np.float32)
    for _ in range(_FIRST_STEPS):
        basis = _orthonormal_rows(_orthonormal_rows(basis @ matrix) @ matrix.T)
    return basis


def subspace_solver(rank: int, start: Float32) -> Solver:
    """Return a solver that refines ``start``, from `dominant_frames`, by one step each call."""
    basis = start[: rank + OVERSAMPLING]

    def solve(matrix: Float32) -> Factors:
        nonlocal basis
        images = _orthonormal_rows(basis @ matrix)
        weights = images @ matrix.T
        basis, rotation = _principal_rows(weights)
        leading = rotation[:, :rank].T.astype(np.float32)
        return (leading @ weights).T, leading @ images

    return solve


def bilateral_projections(matrix: Float32, rank: int, rng: np.random.Generator) -> Factors:
    """Approximate by bilateral random projections, L = Y1 (A2' Y1)^-1 Y2'.

    With A2 = Y1 and then A1 = Y2, as Zhou & Tao advise, L is the projection of the matrix
    onto the span of Y2, which needs no ill-conditioned inverse.
    """
    start = rng.standard_normal((rank, matrix.shape[1]), dtype=np.float32)
    left = _orthonormal_rows(start @ matrix.T)
    right = _orthonormal_rows(left @ matrix)
    return matrix @ right.T, right


def truncated_svd(matrix: Float32, rank: int) -> Factors:
    """Return the best approximation of the given rank."""
    left, values, right = np.linalg.svd(matrix.astype(np.float64), full_matrices=False)
    return (left[:, :rank] * values[:rank]).astype(np.float32), right[:rank].astype(np.float32)


def subtract_product(matrix: Float32, factors: Factors, out: Float32) -> None:
    """Set ``out`` to the matrix less its approximation, in runs of frames that stay in cache."""
    (left, right), step = factors, _BLOCK_VALUES // matrix.shape[1] + 1
    for start in range(0, len(matrix), step):
        run = slice(start, start + step)
        np.subtract(matrix[run], np.matmul(left[run], right, out=out[run]), out=out[run])


def frame_gram(matrix: Float32) -> Float64:
    """Return ``matrix @ matrix.T``, in float32 whatever the data's units."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = matrix @ matrix.T
    if 1e-20 < gram.diagonal().max() < 1e30:
        return gram.astype(np.float64)
    unit = 2.0 ** np.frexp(max(matrix.max(initial=0), -matrix.min(initial=0)))[1]
    scaled = matrix / np.float32(unit)
    return np.multiply(scaled @ scaled.T, float(unit) ** 2, dtype=np.float64)


def small_gram(matrix: Float32 | Float64) -> Float64:
    """Return the Gram matrix of the rows or of the columns, whichever is smaller."""
    exact = np.asarray(matrix if len(matrix) <= matrix.shape[1] else matrix.T, np.float64)
    return exact @ exact.T


def rank_for_variance(gram: Float64, share: float) -> int:
    """Return the fewest components of a centred matrix that explain ``share`` of its variance."""
    explained = np.cumsum(np.maximum(np.linalg.eigvalsh(gram)[::-1], 0))
    return int(np.searchsorted(explained, share * explained[-1])) + 1
