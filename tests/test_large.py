"""Structured operators, resolvent factorisations and memory."""

import functools
import gc
import itertools
from dataclasses import replace

import billiard
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse as sp
from cases import X, differences, hermitian, solved, well
from oracle import Case, relative_error

import jaxnl
from jaxnl.operators import as_operator
from jaxnl.resolvents import Resolvents, Workspace, factor_kind, new_token, sums, superlu
from jaxnl.resolvents.banded import BandLU, BandOperator

N = 70


def banded(offsets, seed):
    rng = np.random.default_rng(seed)
    return sp.diags_array([rng.normal(size=N - abs(k)) for k in offsets], offsets=offsets).tocsr()


@pytest.mark.parametrize(
    ("matrix", "kind"),
    [
        (banded([0], 0), "diagonal"),
        (banded([-1, 0, 1], 1), "banded"),
        (banded([-3, 0, 2], 2), "banded"),
        (banded([1 - N, -1, 0, 1, 2, N - 2], 3), "banded"),
        (sp.random_array((N, N), density=0.05, rng=0), "sparse"),
        (hermitian(N, 0), "dense"),
    ],
)
def test_resolvent_sums_and_their_transposes(matrix, kind, monkeypatch):
    monkeypatch.setattr(sums, "CHUNK_ELEMENTS", 1)  # so that 20 shifts make two chunks
    operator, weights = as_operator(matrix, "H"), np.linspace(1, 2, N)
    mass, a = as_operator(weights, "M"), np.arange(40).reshape(2, 20) + 9j
    table, x = hermitian(N, 1)[:20, :6].reshape(20, 3, 2), hermitian(N, 2)[:2]
    workspace = Workspace(new_token(), None)

    @jax.jit
    def both(x, y):
        resolvents = Resolvents(operator, mass, jnp.array(a), -jnp.ones_like(a), workspace, 3)
        apply = lambda x: resolvents.sum(1, None, jnp.array(table), x)  # noqa: E731
        return apply(x), jax.linear_transpose(apply, x)(y)[0]

    dense, y = sp.csr_array(matrix).toarray(), hermitian(N, 3)[:3]
    exact = sum(
        t @ x @ np.linalg.inv(z * np.diag(weights) - dense).T
        for t, z in zip(table, a[1], strict=True)
    )
    forward, backward = both(x, y)
    assert factor_kind(operator, mass) == kind
    np.testing.assert_allclose(forward, exact, atol=1e-12)
    assert np.sum(backward * x) == pytest.approx(np.sum(exact * y))


def test_the_band_factorisation_is_a_lineax_solver():
    bands = hermitian(N, 0)[:5] + np.eye(5)[2, :, None]
    columns = np.arange(N) + np.arange(-2, 3)[:, None]
    operator = BandOperator(tuple(jnp.asarray(bands * (columns >= 0) * (columns < N))))
    solve = lambda b: lx.linear_solve(operator, b, BandLU()).value  # noqa: E731
    b, inverse = jnp.asarray(hermitian(N, 1)[0]), np.linalg.inv(operator.as_matrix())
    np.testing.assert_allclose(solve(b), inverse @ b, atol=1e-14)
    np.testing.assert_allclose(jax.vjp(solve, b)[1](b)[0], b @ inverse, atol=1e-14)


@pytest.mark.parametrize("calculus", [None, jaxnl.Rational(), jaxnl.EllipseContour()])
def test_a_fine_grid(calculus):
    case = well(260)
    assert case.error(solved(case, 1e-7, calculus=calculus), rtol=1e-11) < 1e-7


def test_sparse_finite_elements_under_grad_and_vmap_and_their_factors_are_freed(monkeypatch):
    base, order = well(120), np.random.default_rng(0).permutation(120)
    mass = sp.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(120, 120)).tocsr()

    def case(amplitude):
        drive = (lambda t, xp: amplitude * xp.cos(t), base.drives[0][1][order])
        shuffled = dict(hamiltonian=base.hamiltonian[order][:, order], mass=mass[order][:, order])
        return replace(base, value=base.value[order], drives=[drive], **shuffled)

    def loss(state):
        return (state @ base.value[order]).real

    gc.collect()
    before, factorised, factorise = superlu.stored(), [], superlu.factorise
    methods = dict(calculus=jaxnl.Rational(), solver=jaxnl.Shooting())
    # In a list, since a traceback's snapshot of local variables would keep a plain name alive.
    plans = [jaxnl.plan(case(0.4).problem(), tol=1e-7, **methods)]
    monkeypatch.setattr(superlu, "factorise", lambda m: factorised.append(1) or factorise(m))
    slope = jax.grad(lambda a, plan: loss(jaxnl.solve(case(a).problem(), plan).evaluate(1.0)))
    found = jax.jit(jax.vmap(slope, (0, None)))(np.array([0.4, 0.1]), *plans)
    exact = differences(lambda p: loss(case(p[0]).states([1.0], 1e-11)[0]), [0.4], 0.02)
    assert found[0] == pytest.approx(exact[0], abs=1e-5)
    assert not factorised and superlu.stored() > before
    plans.clear()
    gc.collect()
    assert superlu.stored() == before


def test_a_smooth_state_on_quadratic_elements_needs_few_panels():
    plan = jaxnl.plan(
        replace(billiard.billiard(3)[0], weights=(), times=()).problem(),
        tol=1e-3,
        calculus=jaxnl.Rational(),
    )
    assert plan.panels < 12


def plane():
    """A product of two one-dimensional problems, and the whole as a sparse matrix."""
    x, y = well(12, weights=(), times=()), well(10, weights=(), times=())
    profile = np.add.outer(x.drives[0][1], y.drives[0][1]).ravel()
    matrix = sp.kronsum(y.hamiltonian, x.hamiltonian).tocsr()
    drives = [(x.drives[0][0], profile)]
    return x, y, Case(matrix, np.kron(x.value, y.value), 1.0, (0.3j,), (0.8,), drives)


@pytest.mark.parametrize("form", ["kronecker", "matrix-free", "fourier"])
def test_operators_with_no_matrix_in_value_and_gradient(form):
    x, y, case = plane()
    if form == "kronecker":
        operator = jaxnl.KroneckerSum(x.hamiltonian, y.hamiltonian.toarray())
    elif form == "matrix-free":
        product = as_operator(case.hamiltonian, "H").apply
        operator = lx.FunctionLinearOperator(product, jnp.zeros(120))
    else:
        operator = jaxnl.kinetic_fourier((12, 10), 0.7) - 2 * case.value
        waves = [
            np.fft.ifft(np.fft.fft(np.eye(n)) * (2 * np.pi * np.fft.fftfreq(n, 0.7)) ** 2 / 2)
            for n in (10, 12)
        ]
        case = replace(
            case,
            hamiltonian=sp.kronsum(*map(sp.csr_array, waves)).tocsr()
            - sp.diags_array(2 * case.value),
        )
    calculus = jaxnl.Polynomial() if form == "matrix-free" else jaxnl.Eigen()
    plan = jaxnl.plan(replace(case, hamiltonian=operator).problem(), calculus=calculus)

    def final(p):
        problem = replace(case, hamiltonian=p[0] * operator).problem()
        state = jaxnl.solve(problem, plan).evaluate(1.0)
        return (state @ case.value).real, state

    def exact(p):
        return replace(case, hamiltonian=p[0] * case.hamiltonian).states([1.0], 1e-12)[0]

    slope, state = jax.jit(jax.grad(final, has_aux=True))(np.ones(1))
    assert relative_error(state, exact([1])) < 1e-8
    assert slope == pytest.approx(
        differences(lambda p: (exact(p) @ case.value).real, [1]), rel=1e-6
    )


@pytest.mark.parametrize("dense", [False, True])
def test_a_strong_diagonal_potential_with_an_absorber(dense):
    x = np.linspace(-40, 40, 144)
    kinetic, absorber = jaxnl.kinetic_fourier(144, x[1] - x[0]), -30j * (x / 40) ** 8
    matrix = np.asarray(kinetic @ np.eye(144)) + np.diag(absorber)
    case = Case(matrix, np.exp(-(x**2) / 8), 3.0, drives=[(lambda t, xp: xp.cos(t), x)])
    stated = case if dense else replace(case, hamiltonian=kinetic + absorber)
    plan = jaxnl.plan(stated.problem(), tol=1e-7, calculus=jaxnl.Eigen(), solver=jaxnl.Shooting())

    def final(value):
        state = jaxnl.solve(replace(stated, value=value).problem(), plan).evaluate(3.0)
        return state[72].real, state

    adjoint, state = jax.jit(jax.grad(final, has_aux=True))(case.value)
    exact = case.states([3.0], 1e-11)[0]
    assert plan.setting.fit.preconditioned == dense and plan.setting.fit.sequential != dense
    assert relative_error(state, exact) < 1e-7
    assert adjoint @ case.value == pytest.approx(exact[72].real, abs=1e-7)


def spins(amplitude):
    """An Ising chain in a transverse field: as SciPy needs it, and as a user would state it."""
    ups = np.array(list(itertools.product((1.0, -1.0), repeat=9)))
    field = sp.csr_array(functools.reduce(sp.kronsum, [sp.csr_array(X)] * 9))
    drive = lambda t, xp: amplitude * (1 + xp.sin(2 * t))  # noqa: E731
    couplings = sp.diags_array(-(ups[:, 1:] * ups[:, :-1]).sum(1)).tocsr()
    case = Case(couplings, np.eye(512)[0], 1.0, (0.4j,), (0.9,), [(drive, field)])
    return case, replace(case, drives=[(drive, jaxnl.KroneckerSum(*[X] * 9))])


def pumped_ring(amplitude):
    """Likewise, with a source and an absorber, for a Fourier operator that has a sparse matrix."""
    x = np.linspace(-np.pi, np.pi, 512, endpoint=False)
    hop, static = sp.csr_array(np.roll(np.eye(512), 1, 0)), np.cos(x) - 0.5j * np.sin(x / 2) ** 4
    case = Case(
        (3 * (hop + hop.T) + sp.diags_array(static)).tocsr(),
        np.exp(-9 * x**2 + 40j * x),
        1.0,
        (0.4j,),
        (0.9,),
        [(lambda t, xp: amplitude * xp.cos(3 * t), 4 * np.sin(5 * x))],
        lambda t, xp: xp.sin(t) * np.exp(-4 * x**2),
    )
    return case, replace(case, hamiltonian=jaxnl.Fourier(6 * np.cos(x + np.pi)) + static)


@pytest.mark.parametrize("build", [spins, pumped_ring])
def test_sweeps_by_node_and_the_sketch_in_value_and_gradient(build):
    case, stated = build(0.6)
    plan = jaxnl.plan(stated.problem(), tol=1e-8)
    assert plan.setting.fit.sequential and plan.solver._sketch

    def loss(amplitude):
        solution = jaxnl.solve(build(amplitude)[1].problem(), plan, save_at=[0.43, 1.0])
        return (solution.ys @ case.value.conj()).real.sum(), solution

    def exact(p):
        return build(p[0])[0].states([0.43, 1.0], 1e-12)

    slope, solution = jax.jit(jax.grad(loss, has_aux=True))(0.6)
    assert relative_error(solution.ys, case.states([0.43, 1.0])) < solution.error < 1e-8
    assert solution.stats["iterations"] <= 5
    wanted = differences(lambda p: (exact(p) @ case.value.conj()).real.sum(), [0.6])
    assert slope == pytest.approx(wanted[0], rel=1e-6)


def test_save_at_keeps_no_trajectory():
    def scratch(panels, transform):
        choices = dict(calculus=jaxnl.Rational(), solver=jaxnl.Shooting(), panels=panels, degree=12)
        plan = jaxnl.plan(well(500, weights=(), times=()).problem(), **choices)

        def loss(a):
            return (
                jaxnl.solve(well(500, a, weights=(), times=()).problem(), plan, save_at=[1.0])
                .ys[0, 9]
                .real
            )

        return jax.jit(transform(loss)).lower(0.4).compile().memory_analysis().temp_size_in_bytes

    one_state_a_panel = 100 * 500 * 16
    assert scratch(110, lambda f: f) - scratch(10, lambda f: f) < one_state_a_panel / 2
    assert scratch(110, jax.grad) - scratch(10, jax.grad) < 3 * one_state_a_panel


def test_save_at_in_any_order_with_progress(capsys):
    case, ts = well(60), [1.0, 0.0, 0.37]
    plan = jaxnl.plan(case.problem(), solver=jaxnl.Shooting())
    solution = jaxnl.solve(case.problem(), plan, save_at=ts, progress=True)
    assert solution.ts.tolist() == ts and relative_error(solution.ys, case.states(ts)) < 1e-8
    assert "pass" in capsys.readouterr().err
    with pytest.raises(ValueError, match="save_at"):
        solution.evaluate(0.5)
