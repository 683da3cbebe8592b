"""The solvers that jaxnl is raced against, each made as fast as we know how.

None of them knows the nonlocal condition. Each supplies a `Stepper` for the initial-value problem,
and the condition is closed around it: by the propagator and a dense solve for small n, and by GMRES
on ψ(0) otherwise. Beyond the obvious,

- GMRES keeps U(T) of every Krylov vector, so ψ(T) costs no further integration;
- where it pays, GMRES loosens the integrator's tolerance as its residual falls;
- the transposed system is integrated directly, in one sweep, not by reverse-mode differentiation;
- the derivative by the amplitude is taken in forward mode. With one drive parameter that is far
  cheaper than backpropagating through the steps; with many it would not be.

No peer changes frame or basis: each integrates the equation as jaxnl is given it.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.sparse as sp
from jaxtyping import Array, Complex, Float

from .report import ADJOINT
from .workloads import Inputs, Operator, SiteSum, Spectral, Workload, as_sparse

Scalar = Float[Array, ""]
State = Complex[Array, " n"]
States = Complex[Array, "*batch n"]

# (amplitude, states, start, stop, tol) ↦ the states at `stop`. With stop < start it applies the
# transpose of the propagator from `stop` to `start`: for symmetric operators that is the same
# equation with the pulse played backwards.
Stepper = Callable[[Scalar, States, Scalar, Scalar, Scalar], States]

DENSE_SIZE = 16  # Up to here one propagator is cheaper than a Krylov space.
KRYLOV_SIZE = 48
KRYLOV_RESIDUAL = 4e-8  # Leaves about half of the 1e-7 to the integrator.
LOOSEST_TOLERANCE = 1e-3  # Relaxed further, step-size control is no longer reliable.
MAX_STEPS = 10**8


# Products with an operator, along the last axis


def _product(operator: Operator) -> Callable[[Array], Array]:
    if isinstance(operator, Spectral):
        return functools.partial(_fourier_product, operator.symbol)
    if isinstance(operator, SiteSum):
        return functools.partial(_site_product, operator)
    if isinstance(operator, np.ndarray) and operator.ndim == 1:
        return lambda y: y * operator
    return functools.partial(_banded_product, _bands(operator))


def _fourier_product(symbol: Array | np.ndarray, y: Array) -> Array:
    return jnp.fft.ifftn(symbol * jnp.fft.fftn(y.reshape(symbol.shape))).ravel()


def _site_product(operator: SiteSum, y: Array) -> Array:
    """Σ X_j reverses one axis for each spin, which beats both matrix products and 24 bands."""
    assert np.array_equal(operator.matrix, [[0, 1], [1, 0]])
    flips = (jnp.flip(y.reshape(2**site, 2, -1), 1).ravel() for site in range(operator.sites))
    return functools.reduce(jnp.add, flips)


def _bands(operator: Operator) -> dict[int, np.ndarray]:
    matrix = as_sparse(operator)
    return {offset: matrix.diagonal(offset) for offset in map(int, sp.dia_array(matrix).offsets)}


def _banded_product(bands: dict[int, np.ndarray], y: Array) -> Array:
    """Shifted slices, which XLA fuses into one loop; a BCOO product would gather and scatter."""
    n, reach = y.shape[-1], max(map(abs, bands))
    padded = jnp.pad(y, [(0, 0)] * (y.ndim - 1) + [(reach, reach)])
    total = jnp.zeros_like(y)
    for offset, band in bands.items():
        rows = np.pad(band, (max(-offset, 0), max(offset, 0)))
        total += rows * padded[..., reach + offset : reach + offset + n]
    return total


def _pulse_from(workload: Workload, start: Scalar, stop: Scalar) -> Callable[[Any], Scalar]:
    """The pulse as a function of the time elapsed on the way from `start` to `stop`."""
    direction = jnp.sign(stop - start)
    return lambda elapsed: workload.pulse(start + direction * elapsed, jnp)


# Steppers


def _integrate(
    solver: diffrax.AbstractSolver, slope: Callable, y: Array, span: Scalar, tol: Any
) -> Array:
    with warnings.catch_warnings():
        # Complex states are faster here than real pairs, and every answer is checked.
        warnings.filterwarnings("ignore", "Complex (dtype )?support")
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: slope(t, y)),
            solver,
            t0=0.0,
            t1=span,
            dt0=None,
            y0=y,
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            adjoint=diffrax.ForwardMode(),  # A plain while loop, without checkpoints.
            max_steps=MAX_STEPS,
        )
    assert solution.ys is not None
    return solution.ys[-1]


def diffrax_dopri8(workload: Workload) -> Stepper:
    """diffrax's explicit method of highest order."""
    hamiltonian, coupling = _product(workload.hamiltonian), _product(workload.coupling)

    def step(amplitude: Scalar, y: States, start: Scalar, stop: Scalar, tol: Scalar) -> States:
        pulse = _pulse_from(workload, start, stop)

        def slope(t: Scalar, y: States) -> States:
            total = hamiltonian(y) + amplitude * pulse(t) * coupling(y)
            return -1j * (total if workload.static is None else total + workload.static * y)

        return _integrate(diffrax.Dopri8(), slope, y, abs(stop - start), tol)

    return step


class _TridiagonalNewton(optx.AbstractRootFinder):
    """Solves a linear, tridiagonal stage equation exactly, by one Newton step for each row of y.

    diffrax's own root finder would factorise a dense n × n Jacobian. With several rows, each may
    depend on those before it, and all share one matrix.
    """

    rtol: float = 0.0
    atol: float = 0.0
    norm: Callable = optx.max_norm

    def init(self, fn, y, args, options, f_struct, aux_struct, tags):
        return jnp.array(False)

    def step(self, fn, y, args, options, state, tags):
        def residual(y: Array) -> Array:
            return fn(y, args)[0]

        # Three probes, each on every third point, recover the three diagonals.
        colour = jnp.arange(y.shape[-1]) % 3
        probes = [jnp.zeros_like(y).at[0].set(colour == c) for c in range(3)]
        images = [jax.jvp(residual, (y,), (probe,))[1][0] for probe in probes]
        lower, main, upper = (
            jax.lax.select_n((colour + shift) % 3, *images) for shift in (-1, 0, 1)
        )
        for row in range(len(y)):
            change = jax.lax.linalg.tridiagonal_solve(lower, main, upper, residual(y)[row, :, None])
            y = y.at[row].add(-change[:, 0])
        return y, jnp.array(True), None

    def terminate(self, fn, y, args, options, state, tags):
        return state, optx.RESULTS.successful

    def postprocess(self, fn, y, aux, args, options, state, tags, result):
        return y, aux, {}


def diffrax_kvaerno5(workload: Workload) -> Stepper:
    """Kvaerno5 with tridiagonal stage solves, whose steps do not shrink as a grid is refined."""
    hamiltonian, coupling = _product(workload.hamiltonian), _product(workload.coupling)
    solver = diffrax.Kvaerno5(root_finder=_TridiagonalNewton())

    def integrate(amplitude: Scalar, rows: States, start: Scalar, stop: Scalar, tol: Scalar):
        """The first row is ψ. A second is its derivative by the amplitude."""
        pulse = _pulse_from(workload, start, stop)

        def slope(t: Scalar, rows: States) -> States:
            driven = pulse(t) * coupling(rows)
            total = hamiltonian(rows) + amplitude * driven
            return -1j * total.at[1:].add(driven[:-1])

        return _integrate(solver, slope, rows, abs(stop - start), tol)

    # Left to itself, JAX would differentiate each stage equation by a dense solve.
    @jax.custom_jvp
    def step(amplitude: Scalar, y: State, start: Scalar, stop: Scalar, tol: Scalar) -> State:
        return integrate(amplitude, y[None], start, stop, tol)[0]

    @step.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[State, State]:
        amplitude, y, *rest = primals
        scale, tangent = tangents[:2]  # `_evolve` always moves the amplitude, never a time.
        y, tangent = integrate(amplitude, jnp.stack([y, tangent / scale]), *rest)
        return y, scale * tangent

    return step


def dynamiqs_dopri8(workload: Workload) -> Stepper:
    """Dopri8 on dynamiqs's diagonal sparse format, which beats its dense one even for n = 9."""
    import dynamiqs as dq
    from dynamiqs.gradient import Forward
    from dynamiqs.method import Dopri8

    hamiltonian, coupling = (
        dq.sparsedia_from_dict(dict(_bands(operator)))
        for operator in (workload.hamiltonian, workload.coupling)
    )

    def step(amplitude: Scalar, y: States, start: Scalar, stop: Scalar, tol: Any) -> States:
        pulse = _pulse_from(workload, start, stop)
        total = hamiltonian + dq.modulated(lambda t: amplitude * pulse(t), coupling)
        times = jnp.array([0.0, abs(stop - start)])
        options: dict[str, Any] = {
            "method": Dopri8(rtol=tol, atol=tol, max_steps=MAX_STEPS),
            "gradient": Forward(),
            "progress_meter": False,
        }
        if y.ndim == 2:
            return y @ dq.sepropagator(total, times, **options).final_propagator.to_jax().T
        return dq.sesolve(total, y[:, None], times, **options).final_state.to_jax()[:, 0]

    return step


def split_step(workload: Workload) -> Stepper:
    """Blanes and Moan's six-stage Runge–Kutta–Nyström splitting, of order four.

    It costs twice as much for each step as Yoshida's triple jump and is far more accurate. The
    step is 4 tol^¼, so that the error is proportional to `tol` as it is for the other peers.
    """
    a = [0.245298957184271, 0.604872665711080]
    b = [0.0829844064174052, 0.396309801498368, -0.0390563049223486]
    a.append(0.5 - sum(a))
    drifts, kicks = np.array(a + a[::-1]), np.array([*b, 1 - 2 * sum(b), *b[::-1]])
    nodes = np.cumsum([0.0, *drifts])

    assert isinstance(workload.hamiltonian, Spectral) and workload.static is not None
    symbol = workload.hamiltonian.symbol
    static = workload.static.reshape(symbol.shape)
    # The drive's phases are the only ones computed at every stage: skip axes where they repeat.
    coupling = as_sparse(workload.coupling).diagonal().reshape(symbol.shape)
    for axis in range(coupling.ndim):
        if not np.diff(coupling, axis=axis).any():
            coupling = coupling.take([0], axis)

    def step(amplitude: Scalar, y: State, start: Scalar, stop: Scalar, tol: Scalar) -> State:
        pulse, span = _pulse_from(workload, start, stop), abs(stop - start)
        count = jnp.ceil(span / (4 * tol**0.25)).astype(int)
        h = span / count
        # The last kick of a step and the first of the next are made as one.
        lengths = h * np.array([*kicks[1:-1], 2 * kicks[-1]])
        drift_phases = jnp.exp(-1j * h * jnp.tensordot(drifts, symbol, 0))
        static_phases = jnp.exp(-1j * jnp.tensordot(lengths, static, 0))

        def kick(y: Array, t: Scalar, length: Scalar) -> Array:
            return y * jnp.exp(-1j * length * (static + amplitude * pulse(t) * coupling))

        def advance(index: Array, y: Array) -> Array:
            strengths = -amplitude * lengths * pulse(h * (index + nodes[1:]))
            angles = jnp.tensordot(strengths, coupling, 0)
            # Without the barrier XLA recomputes the sines for every point they are broadcast to.
            drive_phases = jax.lax.optimization_barrier(
                jax.lax.complex(jnp.cos(angles), jnp.sin(angles))
            )
            for stage in range(len(drifts)):
                y = jnp.fft.ifftn(drift_phases[stage] * jnp.fft.fftn(y))
                y *= static_phases[stage] * drive_phases[stage]
            return y

        y = kick(y.reshape(symbol.shape), jnp.zeros(()), h * kicks[0])
        y = jax.lax.fori_loop(0, count, advance, y)
        return kick(y, span, -h * kicks[0]).ravel()

    return step


# Closing the condition in JAX


def final_state(
    workload: Workload, step: Stepper, relax: bool, inputs: Inputs, tol: Scalar
) -> State:
    """ψ(T), differentiable in reverse mode with respect to the amplitude and the weights only."""
    amplitude, weights, value = inputs
    segments = jnp.array(workload.segments)
    evolve = functools.partial(_evolve, step, segments, amplitude)
    if not workload.weights:
        return evolve(value, tol)[-1]
    if workload.size <= DENSE_SIZE:
        identity = jnp.eye(workload.size, dtype=complex)
        propagators = evolve(identity, tol).mT
        matrix = identity + jnp.tensordot(weights, propagators, 1)
        return propagators[-1] @ jnp.linalg.solve(matrix, value)

    def pull_back(sources: States, tol: Scalar) -> State:
        """Σ_k U(t_k)ᵀ sources_k, by Horner's rule."""

        def retreat(y: State, item: tuple) -> tuple[State, None]:
            (start, stop), source = item
            return step(amplitude, y + source, stop, start, tol), None

        return jax.lax.scan(retreat, jnp.zeros_like(value), (segments, sources), reverse=True)[0]

    def condition(y: State, tol: Scalar) -> tuple[State, State]:
        states = evolve(y, tol)
        return y + weights @ states, states[-1]

    def transposed_condition(y: State, tol: Scalar) -> tuple[State, State]:
        return y + pull_back(jnp.outer(weights, y), tol), y

    # The unknown is the pair ψ(0), ψ(T), so that one differentiated integration serves both.
    def matvec(pair: tuple[State, State]) -> tuple[State, State]:
        closed, final = condition(pair[0], tol)
        return closed, pair[1] - final

    def solve(_: Callable, pair: tuple[State, State]) -> tuple[State, State]:
        initial, final = _gmres(condition, pair[0], tol, relax)
        return initial, final + pair[1]

    def transpose_solve(_: Callable, pair: tuple[State, State]) -> tuple[State, State]:
        sources = jnp.zeros((len(segments), workload.size), complex).at[-1].set(pair[1])
        right = pair[0] + pull_back(sources, tol)
        return _gmres(transposed_condition, right, tol, relax)[0], pair[1]

    # The system is not symmetric. The flag only stops JAX from transposing `matvec`, which it
    # cannot do through an adaptive loop and which `transpose_solve` does not need.
    right = value, jnp.zeros_like(value)
    return jax.lax.custom_linear_solve(matvec, right, solve, transpose_solve, symmetric=True)[1]


def _march(step: Stepper, segments: Array, amplitude: Scalar, y: States, tol: Scalar) -> States:
    """The states at the end of each segment. Stopping there avoids less accurate dense output."""

    def advance(y: States, segment: Array) -> tuple[States, States]:
        y = step(amplitude, y, segment[0], segment[1], tol)
        return y, y

    return jax.lax.scan(advance, y, segments)[1]


_evolve = jax.custom_jvp(_march, nondiff_argnums=(0,))


@_evolve.defjvp
def _(step: Stepper, primals: tuple, tangents: tuple) -> tuple[States, States]:
    """The derivative by the amplitude alone, in a form that reverse mode can transpose."""
    segments, amplitude, y, tol = primals
    states, sensitivity = jax.jvp(
        lambda amplitude: _march(step, segments, amplitude, y, tol),
        (amplitude,),
        (jnp.ones_like(amplitude),),
    )
    return states, sensitivity * tangents[1]


def _gmres(
    apply: Callable[[State, Scalar], tuple[State, State]], right: State, tol: Scalar, relax: bool
) -> tuple[State, State]:
    """Solves A x = right and returns x and B x, where `apply(y, tol)` gives A y and B y.

    A Krylov vector's share of x is about the residual when it is made. With `relax`, the tolerance
    of its product grows to match.
    """
    scale = jnp.linalg.norm(right)

    def unfinished(carry: tuple) -> Array:
        j, *_, null = carry
        return (j < KRYLOV_SIZE) & (KRYLOV_RESIDUAL * jnp.linalg.norm(null) < 1)

    def extend(carry: tuple) -> tuple:
        # `null` is the left null vector of the Hessenberg matrix: the residual is 1 / ‖null‖.
        j, basis, images, hessenberg, null = carry
        relaxed = jnp.maximum(tol, jnp.minimum(tol * jnp.linalg.norm(null), LOOSEST_TOLERANCE))
        y, image = apply(basis[j], relaxed if relax else tol)

        def project_out(i: Array, state: tuple) -> tuple:
            y, column = state
            overlap = jnp.vdot(basis[i], y)
            return y - overlap * basis[i], column.at[i].set(overlap)

        y, column = jax.lax.fori_loop(0, j + 1, project_out, (y, jnp.zeros_like(null)))
        length = jnp.linalg.norm(y)
        return (
            j + 1,
            basis.at[j + 1].set(y / length),
            images.at[j].set(image),
            hessenberg.at[:, j].set(column.at[j + 1].set(length)),
            null.at[j + 1].set(-(null @ column) / length),
        )

    first = jnp.zeros(KRYLOV_SIZE + 1, complex).at[0].set(1)
    basis = jnp.outer(first, right / scale)
    hessenberg = jnp.zeros((KRYLOV_SIZE + 1, KRYLOV_SIZE), complex)
    start = 0, basis, jnp.zeros_like(basis[1:]), hessenberg, first
    _, basis, images, hessenberg, _ = jax.lax.while_loop(unfinished, extend, start)
    coefficients = scale * jnp.linalg.lstsq(hessenberg, first)[0]
    return coefficients @ basis[:-1], coefficients @ images


def _backpropagated(workload: Workload, inputs: Inputs, tol: Scalar) -> State:
    """What a diffrax user writes first: the propagator, and the default adjoint."""
    hamiltonian, coupling = (
        as_sparse(each).toarray() for each in (workload.hamiltonian, workload.coupling)
    )
    identity = jnp.eye(workload.size, dtype=complex)

    def slope(t: Any, y: Array, _: None) -> Array:
        return -1j * (hamiltonian + inputs.amplitude * workload.pulse(t, jnp) * coupling) @ y

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Complex (dtype )?support")
        propagators: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Dopri8(),
            t0=0.0,
            t1=workload.duration,
            dt0=None,
            y0=identity,
            saveat=diffrax.SaveAt(ts=jnp.array(workload.segments)[:, 1]),
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            max_steps=2**14,
        ).ys
    matrix = identity + (jnp.tensordot(inputs.weights, propagators, 1) if workload.weights else 0)
    return propagators[-1] @ jnp.linalg.solve(matrix, inputs.value)


# QuTiP, which runs outside JAX and has no gradients


def qutip_solver(workload: Workload, method: str) -> Callable[..., np.ndarray]:
    """The map from a tolerance, and any factor on the drive, to ψ(T). The spline is built once."""
    import qutip

    n, weights = workload.size, np.array(workload.weights)

    def convert(operator: Operator) -> qutip.Qobj:
        matrix = qutip.Qobj(sp.csr_matrix(as_sparse(operator)))
        return matrix.to("csr" if isinstance(operator, SiteSum) else "dia")

    # A spline is evaluated in compiled code, where a function would call back into Python.
    times = np.linspace(0, workload.duration, 2**15)
    samples = workload.amplitude * workload.pulse(times, np)
    pulse = qutip.coefficient(samples, tlist=times, order=5)
    hamiltonian, coupling = convert(workload.hamiltonian), convert(workload.coupling)
    options = {"method": method, "nsteps": MAX_STEPS, "normalize_output": False}

    @functools.lru_cache(1)
    def solver_for(factor: float) -> Any:
        return qutip.SESolver(
            qutip.QobjEvo([hamiltonian, [factor * coupling, pulse]]), options=options
        )

    def evolve(y: np.ndarray, tol: float, factor: float) -> np.ndarray:
        solver = solver_for(factor)
        solver.options = {"rtol": tol, "atol": tol}
        solver.start(qutip.Qobj(y), 0.0)
        states = [solver.step(stop).full() for _, stop in workload.segments]
        return np.reshape(states, (-1, *y.shape))

    def by_propagator(tol: float, factor: float = 1.0) -> np.ndarray:
        propagators = evolve(np.eye(n), tol, factor)
        condition = np.eye(n) + np.tensordot(weights, propagators, 1)
        return propagators[-1] @ np.linalg.solve(condition, workload.value)

    def by_gmres(tol: float, factor: float = 1.0) -> np.ndarray:
        """The algorithm of `_gmres`, in NumPy."""
        scale = np.linalg.norm(workload.value)
        basis, finals, residual = [workload.value / scale], [], 1.0
        hessenberg = np.zeros((KRYLOV_SIZE + 1, KRYLOV_SIZE), complex)
        first = np.eye(KRYLOV_SIZE + 1)[0]
        for j in range(KRYLOV_SIZE):
            relaxed = max(tol, min(tol / residual, LOOSEST_TOLERANCE))
            states = evolve(basis[j], tol if _is_stiff(workload) else relaxed, factor)
            finals.append(states[-1])
            y = basis[j] + weights @ states
            for i, vector in enumerate(basis):
                hessenberg[i, j] = np.vdot(vector, y)
                y -= hessenberg[i, j] * vector
            hessenberg[j + 1, j] = np.linalg.norm(y)
            basis.append(y / hessenberg[j + 1, j])
            coefficients = np.linalg.lstsq(hessenberg[:, : j + 1], first)[0]
            residual = float(np.linalg.norm(hessenberg[:, : j + 1] @ coefficients - first))
            if residual <= KRYLOV_RESIDUAL:
                return scale * coefficients @ np.array(finals)
        raise RuntimeError(f"GMRES did not converge in {KRYLOV_SIZE} iterations.")

    return by_propagator if n <= DENSE_SIZE else by_gmres


# Choosing


def _is_stiff(workload: Workload) -> bool:
    """Whether H holds a grid's kinetic energy.

    Relaxing an explicit method's tolerance there feeds noise to the fastest modes, which later
    Krylov vectors must then resolve: it costs more than it saves.
    """
    return workload.modes is not None or isinstance(workload.hamiltonian, Spectral)


def jax_peer(name: str, workload: Workload) -> Callable[[Inputs, Scalar], State]:
    """The pure function from the inputs and a tolerance to ψ(T)."""
    if name == ADJOINT:
        return functools.partial(_backpropagated, workload)
    stepper = {
        "diffrax-dopri8": diffrax_dopri8,
        "diffrax-kvaerno5": diffrax_kvaerno5,
        "dynamiqs-dopri8": dynamiqs_dopri8,
        "split-step": split_step,
    }[name]
    relax = stepper is diffrax_kvaerno5 or not _is_stiff(workload)
    return functools.partial(final_state, workload, stepper(workload), relax)
