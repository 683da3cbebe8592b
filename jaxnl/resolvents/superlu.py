"""Sparse LU factorisations by SciPy's SuperLU, kept on the host for the plan that owns them.

A compiled program cannot hold a host object. It holds a token, and the factors live as long as
the token's array does.
"""

import contextlib
import functools
import os
import secrets
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu


@functools.cache
def _workers() -> list[ThreadPoolExecutor]:
    # SciPy frees a factorisation only on the thread that made it, so each shift keeps to one.
    return [ThreadPoolExecutor(1) for _ in range(min(os.cpu_count() or 1, 16))]


def _worker(shift: int) -> ThreadPoolExecutor:
    return _workers()[shift % len(_workers())]


def factorise(matrix: sp.csc_array) -> SuperLU:
    matrix.eliminate_zeros()
    # Shifted Hamiltonians have a symmetric pattern and seldom need a pivot off the diagonal.
    return splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})


class _Pencils:
    """The factors of a·M + b·H for each pair (a, b)."""

    def __init__(self, key: tuple[np.ndarray, ...], size: int):
        self.key = tuple(np.array(part) for part in key)
        a, b, *entries = self.key
        hamiltonian, mass = (
            sp.csc_array((values, (rows, columns)), shape=(size, size))
            for values, rows, columns in (entries[:3], entries[3:])
        )
        self.boxes: list[list[SuperLU]] = [[] for _ in a]
        weakref.finalize(self, _release, self.boxes)

        def fill(shift: int) -> None:
            # A singular or non-finite matrix leaves its box empty, and its solves give NaN.
            with contextlib.suppress(RuntimeError):
                self.boxes[shift].append(factorise(a[shift] * mass + b[shift] * hamiltonian))

        for job in [_worker(shift).submit(fill, shift) for shift in range(len(a))]:
            job.result()

    def matches(self, key: tuple[np.ndarray, ...]) -> bool:
        return all(map(np.array_equal, self.key, key))

    def solve(self, x: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        def one(shift: int) -> None:
            box = self.boxes[shift]
            out[shift] = box[0].solve(x[shift].T, "T" if transpose else "N").T if box else np.nan

        for job in [_worker(shift).submit(one, shift) for shift in range(len(x))]:
            job.result()


def _release(boxes: list[list[SuperLU]]) -> None:
    with contextlib.suppress(RuntimeError):  # the interpreter is shutting down
        for shift, box in enumerate(boxes):
            _worker(shift).submit(box.clear)


# For each token, its factorisations, the most recently used last.
_stores: dict[bytes, list[_Pencils]] = {}
# For programs that have outlived their token: they share one store.
_orphans: list[_Pencils] = []
_lock = threading.Lock()


def new_token() -> np.ndarray:
    token = np.frombuffer(secrets.token_bytes(8), np.uint32).copy()
    _stores[token.tobytes()] = []
    weakref.finalize(token, _stores.pop, token.tobytes(), None)
    return token


def stored() -> int:
    """How many sets of factorisations are alive."""
    return len(_orphans) + sum(map(len, list(_stores.values())))


def solve(
    token: np.ndarray, x: np.ndarray, *key: np.ndarray, transpose: bool, capacity: int
) -> np.ndarray:
    """Solve (a·M + b·H) y = x, for x of shape (*lanes, shifts, vectors, n).

    `key` is a, b and the entries of H and M, each with leading axes that broadcast to `lanes`.
    """
    token, x, key = np.asarray(token), np.asarray(x), tuple(map(np.asarray, key))
    store = _stores.get(token.reshape(-1, 2)[0].tobytes(), _orphans)
    distinct = np.broadcast_shapes(*(part.shape[:-1] for part in key))
    lanes = np.broadcast_shapes(x.shape[:-3], distinct, token.shape[:-1])
    x = np.broadcast_to(x, lanes + x.shape[-3:])
    out = np.empty_like(x, order="C")
    for lane in np.ndindex(lanes):
        own = tuple(np.broadcast_to(part, lanes + part.shape[-1:])[lane] for part in key)
        with _lock:
            found = next((each for each in reversed(store) if each.matches(own)), None)
            if found:
                store.remove(found)
            else:
                # Room for two solves, since XLA may interleave independent ones.
                del store[: max(0, len(store) + 1 - 2 * capacity * int(np.prod(distinct)))]
            store.append(pencils := found or _Pencils(own, x.shape[-1]))
        pencils.solve(x[lane], out[lane], transpose)
    return out
