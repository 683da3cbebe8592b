"""How a solve can end."""

import equinox.internal as eqxi


class RESULTS(eqxi.Enumeration):
    """`RESULTS[solution.result]` is the cause and the remedy, as text."""

    successful = ""
    invalid_input = (
        "The problem holds NaN or infinity, a duration that is not positive, or a time outside "
        "[0, duration]. Check the values that were traced, and what the functions of time return."
    )
    unresolved = (
        "The plan no longer fits: its panels do not resolve this problem in time. Make a plan for "
        "the fastest and strongest case that you will solve, leave `panels` and `degree` free, and "
        "declare jumps that move in `breaks`."
    )
    outside_window = (
        "The plan no longer fits: the solution reaches energies that its contour or basis leaves "
        "out, or H is no longer Hermitian. Make a plan for this problem, or leave `calculus` free."
    )
    diverged = (
        "The iteration diverged: the potential is too strong for this solver or these panels. Make "
        "a plan for this problem with `solver` left free, or choose `Shooting()` or `Direct()`."
    )
    not_converged = (
        "The iteration did not converge within its steps. Make a plan for this problem with "
        "`solver` left free. For weights with Σ|α| ≥ 1, `Direct()` is the sturdiest."
    )
    ill_conditioned = (
        "The problem amplifies errors more than the plan allows: I + Σ α_k U(t_k) is singular or "
        "nearly so, or gain has overflowed. Make a plan for this problem or loosen `tol`; "
        "`jaxnl.diagnose(problem)` tells whether it is ill-posed."
    )
    precision_exhausted = (
        "Rounding errors alone exceed `tol`. Loosen it, subtract any constant energy from H, or in "
        'single precision call `jax.config.update("jax_enable_x64", True)` first.'
    )


class SolveError(RuntimeError):
    """No answer to the tolerance can be given. The message has the cause and the remedy."""
