"""Fit a qubit's Ramsey fringe or Rabi oscillation, by solving its Schrödinger equation.

FILE has two columns: the wait (in ns, unless its header names another unit) or the drive amplitude,
and then the signal. With no FILE, the data are simulated.
"""

import re
import sys
from pathlib import Path
from typing import Any

import cli
import jax
import jax.numpy as jnp
import measurements
import numpy as np

import jaxnl

X, Z = np.array([[0, 1], [1, 0]]), np.array([1, -1])
PULSE_NS = 40.0
NANOSECONDS = {"ps": 1e-3, "ns": 1, "us": 1e3, "μs": 1e3, "ms": 1e6, "s": 1e9}


def guess(x: np.ndarray, y: np.ndarray, rates: Any) -> tuple[dict[str, Any], float, float]:
    """The best damped cosine on a grid: (offset, contrast, phase), frequency, decay rate."""
    span, best = np.ptp(x), (np.inf, np.zeros(3), 0.0, 0.0)
    nyquist = min(0.5 / np.median(np.diff(np.unique(x))), len(x) / span)
    for rate in rates:
        for frequency in np.arange(0.3 / span, nyquist, 0.1 / span):
            wave = np.exp((2j * np.pi * frequency - rate) * x)
            columns = np.stack([np.ones_like(x), wave.real, wave.imag], 1)
            weights = np.linalg.lstsq(columns, y)[0]
            if (misfit := np.sum((columns @ weights - y) ** 2)) < best[0]:
                best = misfit, weights, frequency, rate
    _, (offset, cosine, sine), frequency, rate = best
    shared = dict(offset=offset, contrast=np.hypot(cosine, sine), phase=np.arctan2(sine, cosine))
    return shared, frequency, rate


def ramsey(waits: np.ndarray, signal: np.ndarray) -> tuple[Any, Any]:
    """The upper level turns at the detuning and fades in T2; a last pulse reads out ⟨X⟩."""
    if waits.min() < 0:
        raise measurements.Unreadable("a wait is negative. Is the wait in the first column?")

    def problem(p: dict[str, Any]) -> jaxnl.Problem:
        levels = [0, 2e-3 * np.pi * p["frequency_mhz"] - 1j / p["t2_ns"]]
        state = jnp.array([1, jnp.exp(1j * p["phase"])]) / np.sqrt(2)
        return jaxnl.Problem(levels, jaxnl.Condition(state), waits.max())

    def predict(solution: jaxnl.Solution, p: dict[str, Any], ts: np.ndarray = waits) -> Any:
        return p["offset"] + p["contrast"] * jaxnl.expectation(X, solution.evaluate(ts)).real

    shared, frequency, rate = guess(waits, signal, np.geomspace(0.1, 10, 7) / waits.max())
    start = dict(shared, frequency_mhz=1e3 * frequency, t2_ns=1 / rate)
    result = jaxnl.fit(problem, predict, start, signal)
    best = result.parameters
    return result, lambda ts: predict(jaxnl.solve(problem(best), result.plan), best, ts)


def rabi(amplitudes: np.ndarray, signal: np.ndarray) -> tuple[Any, Any]:
    """A resonant square pulse turns the qubit once round for each period of amplitude."""

    def problem(p: dict[str, Any], amplitude: Any) -> jaxnl.Problem:
        drive = jaxnl.Drive(lambda t: np.pi * amplitude / p["period"] / PULSE_NS, X)
        state = [jnp.cos(p["phase"] / 2), 1j * jnp.sin(p["phase"] / 2)]
        return jaxnl.Problem([0, 0], jaxnl.Condition(state), PULSE_NS, potential=drive)

    def predict(solution: jaxnl.Solution, p: dict[str, Any]) -> Any:
        return p["offset"] + p["contrast"] * jaxnl.expectation(Z, solution.evaluate(PULSE_NS)).real

    shared, frequency, _ = guess(amplitudes, signal, [0.0])
    result = jaxnl.fit(
        problem, predict, dict(shared, period=1 / frequency), signal, over=amplitudes
    )
    best = result.parameters
    return result, jax.vmap(lambda a: predict(jaxnl.solve(problem(best, a), result.plan), best))


def simulate(kind: str) -> tuple[np.ndarray, np.ndarray]:
    """From the closed forms: 1.5 MHz with a T2 of 2000 ns, or a period of 0.25."""
    noise = 0.02 * np.random.default_rng(0).standard_normal(60)
    if kind == "ramsey":
        x = np.linspace(40, 2400, 60)
        return x, 0.5 + 0.4 * np.exp(-x / 2000) * np.cos(2e-3 * np.pi * 1.5 * x + 0.3) + noise
    x = np.linspace(0, 0.8, 60)
    return x, 0.5 - 0.4 * np.cos(2 * np.pi * x / 0.25) + noise


def load(path: Path, kind: str) -> tuple[np.ndarray, np.ndarray]:
    names, x, y = measurements.read(path)
    if names and "signal" in names[0].lower() and "signal" not in names[1].lower():
        names, x, y = names[::-1], y, x
    if len(np.unique(x)) < 8 or np.ptp(y) == 0:
        raise measurements.Unreadable(
            "a fit needs at least 8 distinct rows and a signal that varies."
        )
    words = re.findall(r"[^\W_]+", names[0].casefold()) if names and kind == "ramsey" else []
    return x * (NANOSECONDS.get(words[-1], 1) if words else 1), y


def main() -> None:
    parser = cli.parser(__doc__)
    parser.add_argument("kind", choices=["ramsey", "rabi"])
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="a two-column CSV")
    options = parser.parse_intermixed_args()

    if options.file is None:
        print("No file was given, so the data are simulated.", file=sys.stderr)
    try:
        x, y = load(options.file, options.kind) if options.file else simulate(options.kind)
        result, curve = (ramsey if options.kind == "ramsey" else rabi)(x, y)
    except (OSError, measurements.Unreadable, jaxnl.SolveError) as error:
        sys.exit(f"{options.file}: {error}")

    figures: dict[str, Any] = dict(simulated=options.file is None, points=len(x))
    for name, value in result.parameters.items():
        figures |= {name: value, f"{name}_error": result.errors[name]}
    picture, ax = cli.figure(width=7)
    fine = np.linspace(x.min(), x.max(), 400)
    ax.plot(x, y, "o", label="data" if options.file else "simulated data")
    ax.plot(fine, curve(fine), label="fit")
    ax.set(xlabel="wait (ns)" if options.kind == "ramsey" else "amplitude", ylabel="signal")
    ax.legend()
    cli.finish(options, f"fit_{options.kind}", figures, picture)


if __name__ == "__main__":
    main()
