"""The sizes of model that can be solved, checked before their matrices are made."""

from __future__ import annotations

from geogam.errors import GeogamError

MAX_DENSE = 8000
MAX_COEFFICIENTS = 500_000
MAX_FACTOR_ENTRIES = 200_000_000


def can_be_sparse(size: int, dense: int) -> bool:
    """Whether few enough of `size` coefficients have full rows in X′WX."""
    return dense < 0.4 * size and dense * size < MAX_FACTOR_ENTRIES


def require_solvable(size: int, dense: int) -> None:
    """Refuse a model of at least `size` coefficients, of which at least `dense` are not local."""
    if size > MAX_COEFFICIENTS:
        raise GeogamError(
            f"The model has {size:,} coefficients; the limit is {MAX_COEFFICIENTS:,}. "
            "Lower k or n_triangles."
        )
    if size > MAX_DENSE and not can_be_sparse(size, dense):
        raise GeogamError(
            f"The model has about {size:,} coefficients; the limit is {MAX_DENSE:,}, unless most "
            f"belong to penalised local terms such as bps() and the factor has under "
            f"{MAX_FACTOR_ENTRIES:,} entries. Lower k or n_triangles, and give factors with "
            "many levels as s(g, bs='re')."
        )
