"""A Gaussian process with a Matérn-5/2 kernel, for several outputs that share it.

    k(r) = (1 + r + r²/3)·exp(−r),    r² = 5 Σⱼ dⱼ²/ℓⱼ²

dⱼ is the difference along an ordered coordinate, and 0 or 1 between categories. Each output has a signal
variance of its own, by maximum likelihood. The length scales ℓ and the noise are not refitted from scratch:
they take one gradient step on their log posterior for each evaluation. `model` uses it as `auto`'s surrogate.
"""

import math

import numpy as np
from scipy.linalg import lapack

from optimizer.arrays import Floats, Matrix

# The medians of the log-normal priors. The length scales are multiplied by √N.
_LENGTH = 0.3
_CATEGORY_LENGTH = 0.8
_NOISE = 1e-4
_EXPECTED_NOISE = 0.03  # replaces `_NOISE` if the user has declared the objective noisy

# Each of these pairs is for the logarithms of the length scales, and of the noise.
_PRIOR_STDS = 1.0, 1.5
_RATES = 0.15, 0.5


class MaternKernel:
    """The covariance function and its hyperparameters. Points come with their ordered coordinates first."""

    def __init__(self, ordered: int, size: int, is_noisy: bool = False) -> None:
        self.ordered = ordered
        lengths = np.where(np.arange(size) < ordered, _LENGTH, _CATEGORY_LENGTH) * math.sqrt(size)
        self._prior = np.log(np.append(lengths, _EXPECTED_NOISE if is_noisy else _NOISE))
        self._logs = self._prior.copy()  # of the length scales, and then of the noise's variance

    @property
    def noise(self) -> float:
        return math.exp(self._logs[-1])

    @property
    def lengths(self) -> Floats:
        return np.exp(self._logs[:-1])

    def distances(self, these: Matrix, those: Matrix) -> Matrix:
        n = self.ordered
        weights = 5 * np.exp(-2 * self._logs[:-1])
        a = these[:, :n]
        b = those[:, :n]
        squares = a * (-2 * weights[:n]) @ b.T
        squares += (a * a @ weights[:n])[:, np.newaxis]
        squares += b * b @ weights[:n]
        for j in range(n, len(weights)):
            squares += weights[j] * (these[:, j, np.newaxis] != those[:, j])
        return np.sqrt(np.abs(squares, out=squares), out=squares)

    def __call__(self, these: Matrix, those: Matrix) -> Matrix:
        r = self.distances(these, those)
        return (1 + r * (1 + r / 3)) * np.exp(-r)

    def learn(self, points: Matrix, sensitivity: Matrix) -> None:
        """Take one gradient step on the log posterior of the hyperparameters.

        The gradient of the log likelihood is ½ tr(`sensitivity` · ∂K) (Rasmussen and Williams, 2006, equation
        5.9).
        """
        n = self.ordered
        r = self.distances(points, points)
        pulls = sensitivity * (1 + r) * np.exp(-r)
        ordered = points[:, :n]
        sums = 2 * (pulls.sum(axis=0) @ ordered**2 - np.sum(ordered * (pulls @ ordered), axis=0))
        unequal = [np.sum(pulls, where=column[:, np.newaxis] != column) for column in points.T[n:]]
        gradient = 0.5 * np.append(
            5 / 3 * np.append(sums, unequal) / self.lengths**2, self.noise * sensitivity.trace()
        )
        counts = len(self.lengths), 1
        gradient -= (self._logs - self._prior) / np.repeat(_PRIOR_STDS, counts) ** 2
        self._logs += np.repeat(_RATES, counts) * gradient / np.sqrt(1 + gradient**2 / 4)
        self._logs[-1] = min(max(self._logs[-1], math.log(1e-8)), 0.0)


class GaussianProcess:
    """A Gaussian process with a prior mean of zero, conditioned on some points."""

    def __init__(self, kernel: MaternKernel, points: Matrix) -> None:
        self._kernel = kernel
        self._points = points
        covariance = kernel(points, points)
        covariance.flat[:: len(points) + 1] += kernel.noise
        self._whitening = lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0]

    def variances(self, outputs: Matrix) -> Floats:
        """Return the maximum-likelihood signal variance of each column of outputs."""
        return np.mean((self._whitening @ outputs) ** 2, axis=0) + 1e-300

    def fit(self, outputs: Matrix, variances: Floats) -> None:
        self._whitened = self._whitening @ outputs
        self._deviations = np.sqrt(variances)

    def sensitivity(self, shares: Floats) -> Matrix:
        """Return the matrix ααᵀ − K⁻¹ with α = K⁻¹y, averaged over the outputs with the weights `shares`."""
        weights = self._whitening.T @ self._whitened / self._deviations
        return weights * shares @ weights.T - self._whitening.T @ self._whitening

    def predict(self, points: Matrix) -> tuple[Matrix, Matrix]:
        """Return the posterior means and standard deviations, with a column for each output."""
        whitened = self._kernel(points, self._points) @ self._whitening.T
        left = np.sqrt(np.maximum(1 - np.einsum("ij,ij->i", whitened, whitened), 1e-12))
        return whitened @ self._whitened, np.outer(left, self._deviations)
