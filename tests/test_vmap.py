"""Batches of problems, and plans that meet problems which they were not made for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import UP, X, Z, differences, hermitian, mild, succeeded, well
from oracle import Case, relative_error

import jaxnl


@pytest.mark.parametrize("solver", [jaxnl.Direct(), jaxnl.Shooting(), jaxnl.GMRES()])
def test_each_lane_has_its_own_result(solver):
    plan = jaxnl.plan(mild(amplitude=0.3).problem(), solver=solver)
    batch = jax.jit(jax.vmap(lambda a: jaxnl.solve(mild(amplitude=a).problem(), plan, throw=False)))
    solutions = batch(np.array([0.0, 0.3, 300.0, np.nan]))
    assert succeeded(solutions).tolist() == [True, True, False, False]
    assert (solutions.result == jaxnl.RESULTS.invalid_input).tolist() == [False] * 3 + [True]
    for lane, amplitude in enumerate([0.0, 0.3]):
        exact = mild(amplitude=amplitude).states(np.asarray(solutions.ts[lane]))
        assert relative_error(solutions.ys[lane], exact) < 1e-8


def test_direct_builds_its_propagators_once():
    plan = jaxnl.plan(mild(12).problem(), solver=jaxnl.Direct(), panels=4, degree=16)

    def scratch(lanes):
        final = jax.vmap(lambda v: jaxnl.solve(mild(12, value=v).problem(), plan).evaluate(2.0))
        program = jax.jit(final).lower(np.ones((lanes, 12), complex)).compile()
        return program.memory_analysis().temp_size_in_bytes

    propagators = 4 * 17 * 12**2 * 16
    assert scratch(65) - scratch(1) < 64 * propagators / 2


def test_a_plan_gives_the_answer_for_new_values_or_refuses():
    plan = jaxnl.plan(mild().problem())
    others = [
        mild(amplitude=0.05, times=(0.1, 1.2), weights=(0.5, 0.1j), value=np.arange(4)),
        mild(hamiltonian=1.5 * hermitian(4, 9)),
        mild(hamiltonian=80 * hermitian(4, 9)),
        mild(hamiltonian=hermitian(4, 9) - 0.5j * hermitian(4, 8)),
        mild(amplitude=40),
        mild(duration=30.0),
    ]
    solutions = [jaxnl.solve(case.problem(), plan, throw=False) for case in others]
    assert succeeded(solutions[0]) and succeeded(solutions[1])
    for case, solution in zip(others, solutions, strict=True):
        assert not succeeded(solution) or case.error(solution) < 1e-7
    with pytest.raises(jaxnl.SolveError, match="no longer fits"):
        jaxnl.solve(others[2].problem(), plan)


def test_a_pulse_that_moves_between_the_nodes_is_noticed():
    def pulse(centre):
        return Case(0 * Z, UP, 100.0, drives=[(lambda t, xp: xp.exp(-400 * (t - centre) ** 2), X)])

    plan = jaxnl.plan(pulse(5.0).problem())
    moved = jax.vmap(lambda centre: jaxnl.solve(pulse(centre).problem(), plan, throw=False))
    assert succeeded(moved(np.array([5.0, 41.3, 57.7, 80.1]))).tolist() == [True] + [False] * 3


def test_a_truncated_basis_notices_what_it_leaves_out():
    case = well(300)
    plan = jaxnl.plan(case.problem())
    kicked = well(300, value=case.value * np.exp(0.8j * np.arange(300)))
    assert plan.modes < 150 and succeeded(jaxnl.solve(case.problem(), plan))
    assert not succeeded(jaxnl.solve(kicked.problem(), plan, throw=False))


def test_failures_raise_under_jit_even_if_only_a_gradient_is_used():
    plan = jaxnl.plan(mild().problem())
    slope = jax.grad(lambda t: jaxnl.solve(mild(times=(t, 2.0)).problem(), plan).ys[-1, 0].real)
    with pytest.raises(Exception, match=r"outside \[0, duration\]"):
        jax.block_until_ready(jax.jit(slope)(2.5))


def test_problem_and_plan_pass_through_jit_under_strict_promotion():
    problem = mild().problem()
    plan = jaxnl.plan(problem)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        solution = jax.jit(jaxnl.solve)(problem, plan)
        assert mild().error(solution) < 1e-8
        slope = jax.jit(jax.grad(lambda t: solution.evaluate(t)[0].real))(1.1)
    exact = differences(lambda t: mild().states(t)[0, 0].real, [1.1])
    assert slope == pytest.approx(exact[0], abs=1e-6)
    with pytest.raises(Exception, match="outside"):
        jax.block_until_ready(jax.jit(lambda t: solution.evaluate(t))(jnp.array(2.1)))
