"""Least squares through the solver, with standard errors."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..pipeline import Plan, Solution
from ..problem import Problem
from ..support.arrays import as_inexact, is_double
from ..support.results import SolveError
from .experiment import Experiment


@dataclass(frozen=True, repr=False)
class Fit:
    """The result of `jaxnl.fit`. Print it.

    Attributes:
        parameters: The best fit, as the PyTree that was given.
        errors: Their standard errors, as the same PyTree. A complex one holds the errors of the
            real and the imaginary part. Infinite for what the data cannot determine.
        covariance: Of the real numbers that `names` lists.
        names: Each real parameter, such as "Re weights[0]".
        undetermined: The names of those that the data cannot determine.
        residuals: (prediction − data) / sigma.
        converged: Whether the iteration met its tolerances.
        plan: The last plan or, if none was used, one for these parameters.
    """

    parameters: Any
    errors: Any
    covariance: np.ndarray
    names: list[str]
    undetermined: list[str]
    residuals: np.ndarray
    converged: bool
    _plan: Callable[[], Plan]
    _values: np.ndarray

    @property
    def plan(self) -> Plan:
        return self._plan()

    def __repr__(self) -> str:
        rows = zip(self.names, self._values, np.sqrt(np.diag(self.covariance)), strict=True)
        width = max(map(len, self.names))
        return "\n".join(f"{name:{width}} = {x:.6g} ± {error:.2g}" for name, x, error in rows)


def _linearise(function: Callable[[Array], tuple[Array, Array]], x: Array) -> tuple:
    def predict(x: Array) -> tuple[Array, tuple]:
        return (found := function(x))[0], found

    jacobian, (prediction, failures) = jax.jacfwd(predict, has_aux=True)(x)
    return prediction, jacobian, failures


def fit(
    problem: Callable[..., Problem],
    predict: Callable[[Solution, Any], Any],
    parameters: PyTree,
    data: Any,
    *,
    sigma: Any = None,
    over: PyTree = None,
    plan: Plan | None = None,
    **options: Any,
) -> Fit:
    """Fit `predict(solution, parameters)` to `data`, where `solution` solves `problem(parameters)`.

    SciPy's trust-region method iterates, so it finds the minimum nearest to the start. It warns,
    by name, of parameters that the data cannot determine.

    Args:
        problem: Builds a `Problem` from the parameters.
        predict: Gives an array with the shape of `data`.
        parameters: The start: a PyTree of real or complex floats, arrays and pulses.
        data: Real or complex measurements.
        sigma: Their standard deviations; for complex data, of each part. If None they are taken to
            be equal, and estimated from the residuals.
        over: A list or array of cases, as in `jaxnl.optimize`.
        plan: One to start with.
        options: For `jaxnl.plan`, such as `tol`.
    """
    data = np.asarray(as_inexact(data, "`data`"))
    scale = np.broadcast_to(as_inexact(1 if sigma is None else sigma, "`sigma`"), data.shape)
    if np.iscomplexobj(scale) or np.any(scale <= 0):
        raise ValueError("`sigma` must be positive.")
    experiment = Experiment(problem, predict, parameters, over, plan, options)
    latest: dict[Any, tuple[np.ndarray, np.ndarray]] = {}

    def linearise(x: np.ndarray, tol: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        if (key := (x.tobytes(), tol)) not in latest:
            prediction, jacobian = experiment(_linearise, x, tol)
            same_kind = np.iscomplexobj(prediction) == np.iscomplexobj(data)
            if prediction.shape != data.shape or not same_kind:
                raise ValueError(
                    f"`predict` gives {prediction.dtype} of shape {prediction.shape}, but `data` "
                    f"is {data.dtype} of shape {data.shape}; they must match."
                )
            latest.clear()
            rows = (jacobian / scale[..., None]).reshape(data.size, -1)
            latest[key] = _real(((prediction - data) / scale).ravel()), _real(rows)
        return latest[key]

    x0 = np.asarray(experiment.start, float)
    first, jacobian = linearise(x0)
    size, unit = (
        max(np.linalg.norm(data / scale), np.linalg.norm(first)),
        np.linalg.norm(first) or 1,
    )

    def is_real(x: np.ndarray, jacobian: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """Which columns are more than the solver's noise, which is about `tol` of the data.

        A faint one may only have a small unit. Then it stays the same over a step that it says
        should show in the prediction.
        """
        lengths = np.linalg.norm(jacobian, axis=0)
        real = lengths * typical > 100 * experiment.tol * size
        for i in np.flatnonzero(~real & (lengths > 0)):
            with contextlib.suppress(SolveError):
                moved = linearise(x + 1e-3 * size / lengths[i] * np.eye(len(x))[i], experiment.tol)[
                    1
                ]
                real[i] = np.linalg.norm(moved[:, i] - jacobian[:, i]) < 0.3 * lengths[i]
        return real

    refused: list[bool] = []

    def residuals(x: np.ndarray) -> np.ndarray:
        refused.append(False)
        try:
            return linearise(x)[0] / unit
        except SolveError:
            refused[-1] = True
            return np.full_like(first, np.inf)  # SciPy then shortens its step

    lengths, typical = np.linalg.norm(jacobian, axis=0), np.where(x0 == 0, 1, abs(x0))
    steps = np.where(is_real(x0, jacobian, abs(x0)), unit / np.maximum(lengths, 1e-300), typical)
    from scipy.optimize import least_squares  # late, since it is slow to import

    # In these units SciPy's tolerances, and its first trust region, suit every parameter alike.
    found = least_squares(
        lambda y: residuals(x0 + steps * y),
        np.zeros_like(x0),
        lambda y: linearise(x0 + steps * y)[1] * steps / unit,  # pyright: ignore
        gtol=1e-14,
    )
    x = x0 + steps * found.x
    left, jacobian = linearise(x)
    alive, tol = is_real(x, jacobian, np.maximum(abs(x0), abs(x))), experiment.tol
    covariance, rank = _covariance(jacobian, alive, max(1e-7, 100 * tol))
    if rank < alive.sum() and tol > (tight := 1e-9 if is_double() else 1e-5):
        with contextlib.suppress(SolveError):  # the Jacobian may only be too rough to tell
            covariance, rank = _covariance(linearise(x, tight)[1], alive, 100 * tight)
    if sigma is None:
        spare = len(left) - rank
        finite = np.isfinite(covariance)
        covariance[finite] = covariance[finite] * (left @ left / spare) if spare else np.inf

    names, errors = experiment.packing.names(experiment.packed), np.sqrt(np.diag(covariance))
    undetermined = [name for name, error in zip(names, errors, strict=True) if np.isinf(error)]
    if undetermined:
        warnings.warn(
            f"The data cannot determine {', '.join(undetermined)}. Fix some of these, or measure "
            "something that tells them apart.",
            stacklevel=2,
        )
    if not (converged := found.success and not any(refused[-4:])):
        warnings.warn(
            "The fit did not converge, or stopped beside parameters that cannot be solved for. "
            "Start it nearer to the answer.",
            stacklevel=2,
        )
    best, errors = map(experiment.parameters, (x, errors))
    left = left[: data.size] + 1j * left[data.size :] if np.iscomplexobj(data) else left
    left = left.reshape(data.shape)
    return Fit(
        best, errors, covariance, names, undetermined, left, converged, experiment.plan_for(x), x
    )


def _real(rows: np.ndarray) -> np.ndarray:
    return (
        np.concatenate([np.real(rows), np.imag(rows)]) if np.iscomplexobj(rows) else rows
    ).astype(float)


def _covariance(jacobian: np.ndarray, alive: np.ndarray, accuracy: float) -> tuple[np.ndarray, int]:
    """(JᵀJ)⁻¹, infinite for every parameter that a null direction of J moves; and J's rank."""
    count = jacobian.shape[1]
    lengths = np.where(alive, np.linalg.norm(jacobian, axis=0), 1)
    padded = np.vstack([jacobian * alive / lengths, np.zeros((count, count))])
    _, values, directions = np.linalg.svd(padded, full_matrices=False)
    known = values > accuracy
    scaled = directions[known] / values[known, None] / lengths
    covariance = scaled.T @ scaled
    free = np.linalg.norm(directions[~known], axis=0) > max(1e-3, 10 * accuracy)
    covariance[free] = covariance[:, free] = np.inf
    return covariance, int(known.sum())
