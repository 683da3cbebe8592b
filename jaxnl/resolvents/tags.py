"""What lineax asks of an operator that is not one of its own."""

import lineax as lx


def declare_unstructured(kind: type[lx.AbstractLinearOperator]) -> None:
    for question in (
        lx.is_symmetric,
        lx.is_diagonal,
        lx.is_tridiagonal,
        lx.is_positive_semidefinite,
        lx.is_negative_semidefinite,
    ):
        question.register(kind)(lambda _: False)  # pyright: ignore
