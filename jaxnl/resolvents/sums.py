"""Weighted sums of independent resolvent solves, in chunks and across devices."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Complex, Int, UInt32

from ..arrays import frozen
from ..operators import Operator
from .factors import Factoriser, factoriser

AXIS = "shifts"
CHUNK_ELEMENTS = 1 << 21

Table = Complex[Array, "shifts rows columns"] | None


class Workspace(eqx.Module):
    """Where resolvent solves run: the devices, and the token that owns factors on the host."""

    token: UInt32[Array, "2"]
    mesh: Mesh | None = eqx.field(static=True)


class Resolvents(eqx.Module):
    """The matrices a·M + b·H, factorised once, for each group of panels and each shift.

    Arrays here have leading axes (device, group, chunk). A device sees only its own slice.
    """

    factoriser: Factoriser
    state: Any
    layout: tuple[int, int, int] = eqx.field(static=True)  # devices, chunks, shifts in a chunk
    mesh: Mesh | None = eqx.field(static=True)

    def __init__(
        self,
        hamiltonian: Operator,
        mass: Operator | None,
        a: Complex[Array, "groups shifts"],
        b: Complex[Array, "groups shifts"],
        workspace: Workspace,
        vectors: int,
    ):
        """`vectors` is the most right-hand sides that one shift will get at a time."""
        self.mesh = workspace.mesh
        devices = 1 if self.mesh is None else self.mesh.size
        own = -(-a.shape[1] // devices)
        chunks = -(-own // max(16, CHUNK_ELEMENTS // (vectors * hamiltonian.size)))
        self.layout = (devices, chunks, -(-own // chunks))
        # A solve may also use a second set of resolvents, for B⁻¹.
        batches = 2 * len(a) * devices * chunks
        self.factoriser = factoriser(*frozen((hamiltonian, mass)), workspace.token, batches)

        def factorise(shared: Factoriser, shifts: tuple[Array, Array]) -> Any:
            flat = [each.reshape(len(a) * chunks, -1) for each in shifts]
            state = jax.lax.map(lambda pair: shared.factorise(*pair), flat)
            return jax.tree.map(lambda x: x.reshape(1, len(a), chunks, *x.shape[1:]), state)

        shifts = tuple(jnp.moveaxis(self._deal(frozen(x).T, "edge"), -1, 1) for x in (a, b))
        self.state = self._on_devices(factorise, PartitionSpec(AXIS))(self.factoriser, shifts)

    def _deal(self, x: Array, mode: str) -> Array:
        """Split the leading axis, of shifts, into (device, chunk, shift), padding it as needed."""
        devices, chunks, width = self.layout
        padding = [(0, devices * chunks * width - len(x))] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode).reshape(*self.layout, *x.shape[1:])

    def _on_devices(self, function: Callable[..., Any], out: PartitionSpec) -> Callable[..., Any]:
        """`function(shared, dealt)`, run by each device on its slice of `dealt`."""
        if self.mesh is None:
            return function
        specs = (PartitionSpec(), PartitionSpec(AXIS))
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=out, check_vma=False
        )

    def sum(
        self, group: Int[Array, ""], after: Table, before: Table, x: Complex[Array, "inputs n"]
    ) -> Complex[Array, "outputs n"]:
        """Σ_q after[q] @ (a_q·M + b_q·H)⁻¹ (before[q] @ x). A table of None is the identity."""
        flipped = [None if table is None else table.mT for table in (before, after)]
        inputs = len(x)
        outputs = next(table.shape[1] for table in (after, before) if table is not None)
        # JAX cannot transpose a host callback, and its rule for opaque solves needs square maps.
        square = lambda y: jnp.pad(y, ((0, max(inputs, outputs) - len(y)), (0, 0)))  # noqa: E731
        return jax.lax.custom_linear_solve(
            lambda y: y,
            square(x),
            lambda _, y: square(self._sum(group, after, before, y[:inputs], False)),
            lambda _, y: square(self._sum(group, flipped[0], flipped[1], y[:outputs], True)),
        )[:outputs]

    def _sum(self, group: Array, after: Table, before: Table, x: Array, transpose: bool) -> Array:
        def own_share(shared: tuple, dealt: tuple) -> Array:
            solver, group, x = shared
            state, *tables = jax.tree.map(lambda leaf: leaf[0], dealt)
            state = jax.tree.map(lambda leaf: leaf[group if len(leaf) > 1 else 0], state)

            def chunk(part: tuple) -> Array:
                state, after, before = part
                if before is None:
                    y = jnp.broadcast_to(x.T[..., None], (*x.T.shape, self.layout[2]))
                else:
                    y = jnp.tensordot(x, before.T, (0, 0))
                y = solver.solve(state, y, transpose)
                return y.sum(-1).T if after is None else jnp.einsum("qlr,nrq->ln", after, y)

            parts = (state, *tables)
            first = jax.tree.map(lambda leaf: leaf[0], parts)
            if self.layout[1] == 1:
                total = chunk(first)
            else:
                zero = jnp.zeros_like(jax.eval_shape(chunk, first))
                total = jax.lax.scan(lambda sum, part: (sum + chunk(part), None), zero, parts)[0]
            return total if self.mesh is None else jax.lax.psum(total, AXIS)

        tables = jax.tree.map(lambda table: self._deal(table, "constant"), (after, before))
        run = self._on_devices(own_share, PartitionSpec())
        return run((self.factoriser, group, x), (self.state, *tables))
