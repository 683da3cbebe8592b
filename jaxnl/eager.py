"""The core, called outside any transformation, where compiling takes longer than solving."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .core import solve_sampled
from .plans import Plan
from .sampling import Sampled

# XLA's older CPU code generator compiles twice as fast, and unoptimised code twice as fast again.
QUICK = {"xla_cpu_use_fusion_emitters": False}
QUICKEST = {**QUICK, "xla_backend_optimization_level": 0}


def solve_now(sampled: Sampled, plan: Plan, save_at: Any, progress: bool) -> Any:
    """`core.solve_sampled`, which never raises."""
    return _compiled(plan.brief)(sampled, plan, save_at, progress)


def quick_options(brief: bool = False) -> dict[str, Any]:
    """`compiler_options` for an outermost jit."""
    wanted = (QUICKEST if brief else QUICK) if jax.default_backend() == "cpu" else {}
    return {name: value for name, value in wanted.items() if _known(name, value)}


@functools.cache
def quickly_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`equinox.filter_jit`, with those options."""
    options: Any = dict(compiler_options=quick_options())
    return eqx.filter_jit(function, **options)


@functools.cache
def _compiled(brief: bool) -> Any:
    return jax.jit(
        lambda sampled, plan, save_at, show: solve_sampled(sampled, plan, save_at, False, show),
        static_argnums=3,
        compiler_options=quick_options(brief),
    )


@functools.cache
def _known(name: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
