"""A penalty for each term of a basis, from the marginal likelihood. It needs only sums of products.

Terms join by forward selection, as in Tipping and Faul's sparse Bayesian learning, and MacKay's fixed point
sets the penalties of those that are in. Variables that do not stand out share one penalty, so that many weak
ones still count together.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from lagcurve.arrays import Array, Floats
from lagcurve.kernels.forward_selection import select_terms
from lagcurve.learners.gam.basis import Basis

_ROUNDS, _UPDATES = 3, 4
_LEAST_DF = 0.1
"""A term that uses fewer degrees of freedom than this has vanished."""
_LEAST_PENALTY = 1e-9
"""The least penalty, as a share of a column's sum of squares. It keeps collinear columns solvable."""
_LEAST_NOISE = 1e-10
"""The least residual variance, as a share of the target's variance."""
_MOST_JOINING = 150


@dataclass(frozen=True)
class Sums:
    """X'X and X'y, with the intercepts removed."""

    gram: Floats
    moments: Floats
    rows: float
    squares: float | None = None
    """y'y, if the noise's variance is to be estimated. Otherwise it is 1."""
    least_penalty: float = 0.0
    """A floor for the penalties. The marginal likelihood sends them to 0 if X'y has a part in the null space of X'X."""


@dataclass(frozen=True)
class Solution:
    columns: Array
    """The basis's columns that are in the model, each with a penalty and a coefficient."""
    penalties: Floats
    coefficients: Floats


def solve(sums: Sums, basis: Basis, strictness: float = 1.0) -> Solution:
    """Choose the terms and their penalties, and fit them. `strictness` scales the evidence that a term needs."""
    terms, sizes = basis.terms, np.diff(basis.bounds)
    shared = len(sizes)
    # `owner` says whose penalty a term has. The treatment, and a category's levels, never share theirs.
    owner = np.arange(shared)
    owner[basis.treatments : basis.lines][sizes[basis.treatments : basis.lines] == 1] = shared
    variances = np.zeros(shared + 1)
    variances[owner[: basis.lines]] = 0.1
    entry_costs = strictness * np.maximum(2.0 - 2.0 * np.log(basis.importances), 1.0)
    entry_costs[: basis.lines] = strictness * 2.0 * np.log1p(basis.lines / 10)

    state = _State(sums, owner[terms], variances)
    for round_ in range(_ROUNDS + 1):
        for _ in range(_UPDATES if round_ else 1):
            variances = state.updated_variances()
            state = _State(sums, owner[terms], variances)
        if round_ == _ROUNDS:
            break
        outside = (variances[owner] == 0) | (owner == shared)
        joined = state.selected_terms(basis.bounds, np.where(outside, entry_costs, np.inf))
        if round_ and not joined.any():
            break
        joining = np.flatnonzero(joined)
        variances[joining] = variances[owner[joining]] + joined[joining]
        owner[joining] = joining
        state = _State(sums, owner[terms], variances)
    return Solution(state.columns, state.penalties, state.coefficients)


class _State:
    """One ridge fit. `owners` gives each column's index in `variances`, the prior variances relative to the noise's.

    Columns whose variance is 0 are left out.
    """

    def __init__(self, sums: Sums, owners: Array, variances: Floats) -> None:
        self.sums, self.size = sums, len(variances)
        self.columns = columns = np.flatnonzero(variances[owners])
        self.owners = owners[columns]
        self.rows = sums.gram[columns]
        system, moments = self.rows[:, columns], sums.moments[columns]
        self.penalties = 1 / variances[self.owners] + _LEAST_PENALTY * (np.abs(system.diagonal()) + 1)
        self.penalties = self.penalties.clip(sums.least_penalty)
        system.flat[:: len(columns) + 1] += self.penalties
        self.whitening = _inverse_root(system)
        self.coefficients = self.whitening.T @ (self.whitening @ moments)
        self.df = 1 - self.penalties * np.einsum("ij,ij->j", self.whitening, self.whitening)
        self.noise = 1.0
        if sums.squares is not None:
            left = sums.squares - self.coefficients @ (moments + self.penalties * self.coefficients)
            left = max(left, _LEAST_NOISE * sums.squares, 1e-300)
            self.noise = left / max(sums.rows - self.df.sum(), 1.0)

    def updated_variances(self) -> Floats:
        """The prior variances after one step of MacKay's fixed point: 0 for a term that has vanished."""
        df = np.bincount(self.owners, self.df, self.size)
        squares = np.bincount(self.owners, self.coefficients**2, self.size)
        variances = squares / (self.noise * np.maximum(df, _LEAST_DF))
        return np.where((df > _LEAST_DF) & (variances > 1e-100), variances, 0.0)

    def selected_terms(self, bounds: Array, entry_costs: Floats) -> Floats:
        """Forward selection: a prior variance for each term whose gain exceeds its entry cost, and else 0."""
        scores = self.sums.moments - self.coefficients @ self.rows
        # A sum of weights can fall just short of a whole number in one order of adding and not in another.
        most = int(min(_MOST_JOINING, max(round(self.sums.rows, 6) / 4, 1)))
        return select_terms(
            self.sums.gram, self.whitening @ self.rows, scores, bounds, entry_costs, float(self.noise), most
        )


def _inverse_root(system: Floats) -> Floats:
    """W with W'W the inverse of a positive definite matrix."""
    if not len(system):
        return system
    root, failed = lapack.dpotrf(system, lower=True)
    if not failed:
        return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    values, vectors = np.linalg.eigh(system)
    return (vectors / np.sqrt(values.clip(_LEAST_PENALTY * np.abs(values).max()))).T
