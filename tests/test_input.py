"""Every form that operators and states come in, and what bad input is told."""

import math

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from cases import UP, X, Z, mild
from jax.experimental import sparse as jsparse

import jaxnl
from jaxnl.operators import Banded, Diagonal, Sparse, as_operator

MATRIX = np.array([[2, 1, 0, 0], [3, 0, -1, 0], [0, 4, 1, 5], [0, 0, 2, -3]])
FORMS = {
    "array": np.array,
    "list": np.ndarray.tolist,
    "jax": jnp.array,
    **{
        name: getattr(sp, f"{name}_array")
        for name in ("csr", "csc", "coo", "dia", "lil", "dok", "bsr")
    },
    "csr_matrix": sp.csr_matrix,
    "BCOO": lambda m: jsparse.BCOO.fromdense(m, nse=12),
    "BCSR": jsparse.BCSR.fromdense,
    "COO": jsparse.COO.fromdense,
    "CSC": jsparse.CSC.fromdense,
    "Qobj": qutip.Qobj,
    "sparse Qobj": lambda m: qutip.Qobj(m).to("csr"),
    "lineax matrix": lambda m: lx.MatrixLinearOperator(jnp.array(m, float)),
    "lineax bands": lambda m: lx.TridiagonalLinearOperator(
        *(jnp.diag(m * 1.0, k) for k in (0, -1, 1))
    ),
    "lineax function": lambda m: lx.FunctionLinearOperator(lambda x: m @ x, jnp.zeros(4)),
}


@pytest.mark.parametrize("form", FORMS)
def test_operator_forms(form):
    operator, x = as_operator(FORMS[form](MATRIX), "H"), np.array([1, 2j, 3, -1j])
    np.testing.assert_allclose(operator @ x, MATRIX @ x)
    np.testing.assert_allclose(operator.matrix(), MATRIX)


def test_traced_sparse_input():
    x = np.array([1, 2j, 3, -1j])
    product = jax.jit(lambda m: as_operator(m, "H") @ x)(jsparse.BCOO.fromdense(MATRIX * 1.0))
    np.testing.assert_allclose(product, MATRIX @ x)


@pytest.mark.parametrize(
    "state", [[0, 1], [[0], [1]], jnp.array([0.0, 1]), qutip.basis(2, 1), sp.csr_array([[0], [1]])]
)
def test_state_forms(state):
    np.testing.assert_array_equal(jaxnl.Condition(state).value, [0, 1])


def test_structure_is_recognised_and_kept():
    line = sp.diags_array([1.0, 2, 3], offsets=[-1, 0, 1], shape=(99, 99))
    ring = line + sp.coo_array(([4.0], ([0], [98])), shape=(99, 99))
    order = np.random.default_rng(0).permutation(99)
    found = [
        as_operator(m, "H") for m in (sp.eye_array(99), line, ring, line.tocsr()[order][:, order])
    ]
    assert list(map(type, found)) == [Diagonal, Banded, Banded, Sparse]
    assert found[2].periodic and not (found[1] + np.ones(99)).periodic
    np.testing.assert_allclose((np.ones(99) - found[2] / 2).matrix(), np.eye(99) - ring / 2)


@pytest.mark.parametrize("periodic", [False, True])
def test_kinetic_energies(periodic):
    x, step = np.linspace(-9, 9, 120, endpoint=False, retstep=True)
    square = np.add.outer(x**2, x[::2] ** 2).ravel()
    packet = np.exp(-square / 2)
    exact = (2 - square) * packet / 6
    options = dict(points=(120, 60), spacing=(step, 2 * step), mass=3)
    np.testing.assert_allclose(jaxnl.kinetic_fourier(**options) @ packet, exact, atol=1e-12)
    found = jaxnl.kinetic_finite_difference(**options, order=10, periodic=periodic) @ packet
    np.testing.assert_allclose(found, exact, atol=1e-5)


def problem(**changes):
    return jaxnl.Problem(
        **dict(hamiltonian=Z, condition=jaxnl.Condition(UP), duration=1.0) | changes
    )


def driven(coefficient):
    return jaxnl.solve(problem(potential=jaxnl.Drive(coefficient, X)))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: jaxnl.Condition(UP, [1, 2], [1]), "2 weights and 1 times"),
        (lambda: jaxnl.Condition(UP, [1], [1j]), "must be real"),
        (lambda: jaxnl.Condition(np.eye(2)), r"shape \(n,\)"),
        (lambda: jaxnl.Condition([np.nan, 0]), "finite"),
        (lambda: jaxnl.Drive(X, X), "function of time"),
        (lambda: problem(condition=UP), "jaxnl.Condition"),
        (lambda: problem(condition=jaxnl.Condition(UP, 1, 1.5)), "1.5 is outside"),
        (lambda: problem(breaks=[-1]), "`breaks` must lie in"),
        (lambda: problem(duration=0), "positive"),
        (lambda: problem(hamiltonian=np.ones((2, 3))), "square"),
        (lambda: problem(hamiltonian=np.ones(3)), "size 2, but `hamiltonian` has size 3"),
        (lambda: problem(hamiltonian=lambda t: Z), "must be constant"),
        (lambda: problem(potential=X), "must be a Drive"),
        (lambda: driven(np.sin), "jax.numpy"),
        (lambda: driven(math.sin), "jax.numpy"),
        (lambda: driven(lambda t: 1 if t < 0.5 else 0), "jnp.where"),
        (lambda: driven(lambda t: t * UP), "must return a scalar"),
        (lambda: driven(lambda t: jnp.sqrt(0.5 - t)), r"NaN or infinite at t = 0\.5"),
        (lambda: jaxnl.solve(problem(source=lambda t: jnp.ones(3))), r"shape \(2,\)"),
        (lambda: jaxnl.solve(problem(mass=Z)), "positive definite"),
        (lambda: jaxnl.solve(problem(), save_at=[2]), "`save_at` must lie in"),
        (lambda: jaxnl.solve(problem(), tol=0), "between 0 and 1"),
        (lambda: jaxnl.solve(problem()).evaluate(1.01), "must lie in"),
        (lambda: jaxnl.solve(mild().problem(), jaxnl.plan(problem())), "size 2"),
        (lambda: jax.grad(lambda a: driven(lambda t: a * t).error)(1.0), r"plan = jaxnl\.plan"),
        (lambda: jaxnl.plan(problem(), solver=jaxnl.GMRES), "instance"),
        (
            lambda: jaxnl.plan(problem(), calculus=jaxnl.Rational(), solver=jaxnl.GMRES()),
            "Shooting",
        ),
        (
            lambda: jaxnl.plan(problem(), calculus=jaxnl.EllipseContour(), solver=jaxnl.Direct()),
            "Pair",
        ),
    ],
)
def test_bad_input_is_told_the_cause(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()
