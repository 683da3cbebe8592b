"""Time and peak memory of large solves, each in a process of its own."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import cli
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import workloads
from benchmark import peak_bytes
from workloads import Spectral, Workload

import jaxnl


def fourier_grid(points: int) -> Workload:
    """A packet in a shaken well that is smooth across the grid's periodic ends."""
    x, spacing = np.linspace(-12, 12, points, endpoint=False, retstep=True)
    kinetic = (2 * np.pi * np.fft.fftfreq(points, spacing)) ** 2 / 2
    x, y = (axis.ravel() for axis in np.meshgrid(x, x, indexing="ij"))
    well, packet = np.exp(-(x**2 + y**2) / 4), np.exp(-((x - 1) ** 2 + y**2) / 2)
    return replace(
        workloads.well_2d(),
        name=f"fourier-{points}",
        hamiltonian=Spectral(kinetic[:, None] + kinetic),
        static=-3 * well,
        coupling=x * well,
        value=packet / np.linalg.norm(packet),
    )


def dense_atom() -> Workload:
    atom: Any = workloads.atom()
    kinetic = scipy.linalg.circulant(np.fft.ifft(atom.hamiltonian.symbol).real)
    return replace(atom, hamiltonian=kinetic + np.diag(atom.static), static=None)


RATIONAL = dict(calculus=jaxnl.Rational(), solver=jaxnl.Shooting())
# What to solve, the methods that are fixed, and what SciPy solves to check it.
CASES: dict[str, tuple[Callable[[], Workload], dict[str, Any], Callable[[], Workload] | None]] = {
    "trap-2048": (lambda: workloads.trap(2048), RATIONAL, None),
    "trap-20480": (lambda: workloads.trap(20480), RATIONAL, None),
    "trap-2048-long": (lambda: workloads.trap(2048, duration=50.0), RATIONAL, None),
    "trap-204800": (lambda: workloads.trap(204800), {}, None),
    "fourier-256": (lambda: fourier_grid(256), {}, None),
    "atom": (workloads.atom, {}, None),
    "atom-dense": (dense_atom, {}, workloads.atom),
}


def measure(name: str, tol: float) -> tuple[dict[str, Any], np.ndarray]:
    jax.config.update("jax_enable_x64", True)
    build, methods, _ = CASES[name]
    workload = build()
    problem = workload.problem()
    jnp.zeros(1).block_until_ready()
    start = time.perf_counter()
    plan = jaxnl.plan(problem, tol=tol, **methods)
    planned = time.perf_counter()
    solve = jax.jit(lambda problem, plan: jaxnl.solve(problem, plan, save_at=workload.duration))
    program: Any = solve.lower(problem, plan).compile()
    compiled = time.perf_counter()
    solution = jax.block_until_ready(program(problem, plan))
    seconds = time.perf_counter() - compiled
    figures = dict(
        plan=repr(plan),
        planning_seconds=planned - start,
        seconds=seconds,
        working_mb=program.memory_analysis().temp_size_in_bytes / 1e6,
        process_mb=peak_bytes() / 1e6,
        estimated_error=float(solution.error),
    )
    return figures, np.asarray(solution.ys[0])


def main() -> None:
    parser = cli.parser(__doc__)
    parser.add_argument("--case", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--tol", type=float, default=1e-7, help="default: 1e-7")
    options = parser.parse_args()

    figures = {}
    for name in options.case:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures[name], state = pool.submit(measure, name, options.tol).result()
        build, _, check = CASES[name]
        exact = workloads.reference((check or build)(), options.output / "references")
        figures[name]["error"] = np.linalg.norm(state - exact) / np.linalg.norm(exact)
    cli.finish(options, "large", figures)


if __name__ == "__main__":
    main()
