"""Solve seeded random problems with no hints, and compare each with SciPy."""

import sys
from typing import Any, NamedTuple

import cli
import jax
import numpy as np
from oracle import Case, Portable, random_hermitian
from tqdm import tqdm

import jaxnl

# Small sizes are listed more often, since SciPy takes long over the propagators of large ones.
SIZES = (1, *(2, 3, 6, 12) * 4, 40, 40, 72)
WELL_CONDITIONED = 1e4


class Outcome(NamedTuple):
    seed: int
    tol: float
    condition_number: float
    successful: bool
    estimate: float
    error: float


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _coefficient(rng: np.random.Generator, duration: float) -> tuple[Portable, list[float]]:
    """Of integral about 1 in modulus, with the times at which SciPy must take care."""
    omega, phase = _log_uniform(rng, 1, 100) / duration, rng.uniform(0, 6)
    centre, width = rng.uniform(0.2, 0.8) * duration, _log_uniform(rng, 2e-3, 0.1) * duration
    shapes: list[tuple[Portable, list[float]]] = [
        (lambda t, xp: xp.cos(omega * t + phase) / duration, []),
        (lambda t, xp: xp.exp(-(((t - centre) / width) ** 2)) / width, [-2, 0, 2]),
        (lambda t, xp: xp.where(abs(t - centre) < width, 0.5 / width, 0.0), [-1, 1]),
        (lambda t, xp: abs(t - centre) / duration**2, [0]),
        (lambda t, xp: xp.sqrt(t / duration) / duration, []),
    ]
    shape, corners = shapes[rng.choice(5, p=[0.5, 0.2, 0.1, 0.1, 0.1])]
    return shape, [centre + k * width for k in corners]


def random_case(seed: int, sizes: tuple[int, ...] = SIZES) -> tuple[Case, float]:
    rng = np.random.default_rng(seed)
    n, duration = int(rng.choice(sizes)), _log_uniform(rng, 1e-3, 1e3)
    hamiltonian = random_hermitian(rng, n) * _log_uniform(rng, 0.1, 300 if n < 40 else 60)
    root = random_hermitian(rng, n)
    hamiltonian += [
        0,
        -1j * root @ root * _log_uniform(rng, 0.1, 100),  # decay
        1j * root * _log_uniform(rng, 0.1, 6),  # gain and loss
        np.triu(root, 1) * _log_uniform(rng, 0.1, 15),  # not normal
    ][rng.choice(4, p=[0.4, 0.2, 0.2, 0.2])]

    shapes = [_coefficient(rng, duration) for _ in range(rng.choice(3, p=[0.1, 0.7, 0.2]))]
    drives = [(c, random_hermitian(rng, n) * _log_uniform(rng, 0.01, 50)) for c, _ in shapes]
    count = rng.choice(4, p=[0.1, 0.4, 0.3, 0.2])
    moduli = [1.0 if rng.random() < 0.2 else _log_uniform(rng, 0.05, 3) for _ in range(count)]
    weights = moduli * np.exp(2j * np.pi * rng.random(count))
    times = duration * np.minimum(1.3 * rng.random(count), 1)
    value, push = rng.standard_normal((2, n, 2)) @ [1, 1j]

    def source(t: Any, xp: Any) -> Any:
        return push * xp.sin(5 * t / duration) / duration

    corners = [corner for _, each in shapes for corner in each]
    forcing = source if rng.random() < 0.2 else None
    case = Case(
        hamiltonian / duration, value, duration, weights, times, drives, forcing, (), corners
    )
    return case, _log_uniform(rng, 1e-10, 1e-3)


def run(seed: int, sizes: tuple[int, ...] = SIZES, **methods: Any) -> Outcome:
    case, tol = random_case(seed, sizes)
    problem = case.problem()
    try:
        if methods:
            solution = jaxnl.solve(problem, jaxnl.plan(problem, tol=tol, **methods))
        else:
            solution = jaxnl.solve(problem, tol=tol)
    except jaxnl.SolveError:
        return Outcome(seed, tol, case.condition_number, False, np.nan, np.nan)
    return Outcome(
        seed, tol, case.condition_number, True, float(solution.error), case.error(solution)
    )


def main() -> None:
    parser = cli.parser(__doc__)
    parser.add_argument("--count", type=int, default=300, help="of problems; default: 300")
    parser.add_argument("--first", type=int, default=0, help="the first seed; default: 0")
    options = parser.parse_args()

    outcomes = []
    for seed in tqdm(range(options.first, options.first + options.count), disable=None):
        outcomes.append(run(seed))
        if seed % 50 == 49:
            jax.clear_caches()  # each new shape leaves a compiled program behind
    solved = [each for each in outcomes if each.successful]
    fair = [each for each in outcomes if each.condition_number < WELL_CONDITIONED]
    wrong = [each.seed for each in solved if not each.error <= 10 * each.tol]
    figures = dict(
        problems=len(outcomes),
        solved=len(solved),
        well_conditioned=len(fair),
        well_conditioned_solved=sum(each.successful for each in fair),
        refused_seeds=[each.seed for each in outcomes if not each.successful],
        wrong_seeds=wrong,
        worst_error_over_tol=max(each.error / each.tol for each in solved),
    )

    picture, axes = cli.figure(2)
    for ax, field in zip(axes, ("tol", "estimate"), strict=True):
        ax.loglog([getattr(each, field) for each in solved], [each.error for each in solved], ".")
        ax.plot(ax.get_xlim(), ax.get_xlim(), "k", linewidth=1)
        ax.set(xlabel=field, ylabel="distance from SciPy")
    cli.finish(options, "sweep", figures, picture, outcomes=[each._asdict() for each in outcomes])
    if wrong:
        sys.exit("Some answers were marked successful, but are wrong.")


if __name__ == "__main__":
    main()
