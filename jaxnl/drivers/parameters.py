"""A PyTree of real and complex parameters, as real arrays for an optimiser."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..pulses import Pulse
from ..support.arrays import as_inexact

# Numbers in one array that differ by more than this factor are taken to have different units.
APART = 1e3


class Packing(eqx.Module):
    """The way back from real arrays to the user's PyTree."""

    fixed: PyTree
    is_complex: tuple[bool, ...] = eqx.field(static=True)
    # For the values of a pulse, a natural size; for any other array, None.
    amplitudes: tuple[float | None, ...] = eqx.field(static=True)

    def unpack(self, packed: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(packed)
        joined = [
            jax.lax.complex(leaf[0], leaf[1]) if is_complex else leaf
            for leaf, is_complex in zip(leaves, self.is_complex, strict=True)
        ]
        return eqx.combine(jax.tree.unflatten(structure, joined), self.fixed)

    def units(self, packed: PyTree, gradient: np.ndarray, change: float) -> np.ndarray:
        """For each real number, a step that is large but not wild; zero if nothing shows one.

        That is the size of its array. For a zero, it is a step that would make this `change` in a
        loss with this `gradient`.
        """
        leaves, found = jax.tree.leaves(packed), []
        slopes = np.split(abs(gradient), np.cumsum([leaf.size for leaf in leaves])[:-1])
        for leaf, slope, usual in zip(leaves, slopes, self.amplitudes, strict=True):
            sizes = abs(np.asarray(leaf, float)).ravel()
            if usual:  # a pulse's values share one unit
                found.append(np.full(leaf.size, sizes.max() or usual))
                continue
            with np.errstate(divide="ignore"):
                if not sizes.any():
                    found.append(
                        np.full(leaf.size, change / np.linalg.norm(slope) if slope.any() else 0)
                    )
                    continue
                # An array may hold numbers of different units, which then differ by orders.
                near = (
                    (sizes[:, None] < APART * sizes) & (sizes < APART * sizes[:, None])
                    if leaf.size <= 256
                    else None
                )
                own = sizes.max() if near is None else (near * sizes).max(1)
                found.append(np.where(sizes > 0, own, np.minimum(sizes.max(), 10 * change / slope)))
        return np.concatenate(found)

    def names(self, packed: PyTree) -> list[str]:
        """One for each real number, in the order of `ravel_pytree`."""
        return [
            f"{part}{_name(path)}{list(index) if index else ''}"
            for (path, leaf), is_complex in zip(
                jax.tree.leaves_with_path(packed), self.is_complex, strict=True
            )
            for part in (("Re ", "Im ") if is_complex else ("",))
            for index in np.ndindex(leaf.shape[is_complex:])
        ]


def pack(parameters: PyTree) -> tuple[PyTree, Packing]:
    """A complex array becomes its two parts, stacked. That conjugates its gradient, as is needed.

    Arrays of floats vary. So do Python floats, except inside equinox modules, as their settings.
    """

    def promote(path: tuple, leaf: Any) -> Any:
        if (
            isinstance(leaf, int | np.integer | np.ndarray | Array)
            and np.asarray(leaf).dtype.kind in "iu"
        ):
            raise TypeError(
                f"The parameter `{_name(path)}` is an integer, which cannot vary. Write it as a "
                "float, or close over it if it is fixed."
            )
        return np.asarray(leaf) if isinstance(leaf, float | complex | np.inexact) else leaf

    tree = jax.tree.map_with_path(promote, parameters, is_leaf=lambda x: isinstance(x, eqx.Module))
    varying, fixed = eqx.partition(tree, eqx.is_inexact_array)
    varying = jax.tree.map_with_path(lambda at, x: as_inexact(x, f"`{_name(at)}`"), varying)
    if not (leaves := jax.tree.leaves(varying)):
        raise ValueError("There are no parameters: pass a PyTree of floats or arrays.")
    packed = jax.tree.map(
        lambda x: np.stack([x.real, x.imag]) if np.iscomplexobj(x) else x, varying
    )
    amplitudes = []
    for node in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Pulse)):
        count = len(jax.tree.leaves(eqx.filter(node, eqx.is_inexact_array)))
        usual = [float(node.bound or 1 / node.duration)] if isinstance(node, Pulse) else []
        amplitudes += [*usual, *[None] * (count - len(usual))]
    complex_leaves = tuple(map(np.iscomplexobj, leaves))
    return jax.device_put(packed), Packing(fixed, complex_leaves, tuple(amplitudes))


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "parameters"
