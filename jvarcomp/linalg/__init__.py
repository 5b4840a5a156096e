"""Linear algebra on one problem, in `xp`. Under `vmap` on JAX, small problems turn to lanes.

This is the front door: the modules behind it hold the forms that are tuned for batches.
"""

from jvarcomp.linalg.elementary import log, log1p, log_product, polynomial, vector_log
from jvarcomp.linalg.factors import (
    cholesky,
    is_definite,
    log_det,
    log_pivots1p,
    solve,
    solve_factored,
    solve_lower,
    square_root,
    whiten,
)
from jvarcomp.linalg.products import (
    block_diagonal,
    diagonal,
    gram,
    matmul,
    square,
    sum_of_squares,
    total,
    trace,
)
from jvarcomp.linalg.spectra import Spectrum, decompose, dual_basis
from jvarcomp.linalg.tridiagonal import bidiagonal_roots

__all__ = [
    "Spectrum",
    "bidiagonal_roots",
    "block_diagonal",
    "cholesky",
    "decompose",
    "diagonal",
    "dual_basis",
    "gram",
    "is_definite",
    "log",
    "log1p",
    "log_det",
    "log_pivots1p",
    "log_product",
    "matmul",
    "polynomial",
    "solve",
    "solve_factored",
    "solve_lower",
    "square",
    "square_root",
    "sum_of_squares",
    "total",
    "trace",
    "vector_log",
    "whiten",
]
