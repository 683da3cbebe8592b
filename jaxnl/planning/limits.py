"""The sizes beyond which a problem is refused before anything is allocated."""

MAX_NODES = 1 << 22
MAX_CONTOUR_NODES = (1 << 15) + 1
DEFAULT_MEMORY = 8e9


def too_many_nodes(nodes: float) -> str:
    return (
        f"The problem is too large: it needs at least {nodes:.2g} time nodes, and the limit is "
        f"{MAX_NODES}. Shorten `duration`, move to a rotating frame, smooth any noise in the "
        "functions of time, or loosen `tol`."
    )


def too_much_memory(needed: float, limit: float) -> str:
    return (
        f"The problem is too large: it needs about {needed / 1e9:.2g} GB of memory, and the limit "
        f"is {limit / 1e9:.2g} GB. Pass `save_at` to keep fewer states, write the potential as "
        "Drives, leave the methods free, or raise the limit with `jaxnl.plan(..., memory=bytes)`."
    )
