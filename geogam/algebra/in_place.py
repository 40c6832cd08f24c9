"""BLAS and LAPACK on parts of larger arrays, in place and without holding Python's lock.

SciPy's own wrappers copy any block that is not contiguous, and keep other threads waiting. The same
routines are exported for compiled code (`scipy.linalg.cython_blas`), and are called here by
address. Every matrix is stored by columns, and is given as the address of its first entry and its
stride.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

Block = tuple[int, int]
"""The address of a matrix's first entry, and the number of entries from one column to the next."""

LARGEST_ORDER = 1 << 17
_Routine = Callable[..., None]


def _name_of(capsule: object) -> bytes:
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    return bytes(signature(("PyCapsule_GetName", ctypes.pythonapi))(capsule))


@cache
def _routine(name: str) -> _Routine:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = signature(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, _name_of(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _name_of(capsule).count(b"*"))(address)


# Fortran takes every argument by address, so these tables hold all that are needed.
_IS_NARROW = b" int *" in _name_of(cython_blas.__pyx_capi__["dgemm"])
_WHOLE = np.arange(LARGEST_ORDER, dtype=np.int32 if _IS_NARROW else np.int64)
_REAL, _LETTERS = np.array([0.0, 1.0, -1.0]), np.frombuffer(b"LRNTU", np.uint8)
_AT = range(_WHOLE.ctypes.data, _WHOLE.ctypes.data + _WHOLE.nbytes, _WHOLE.itemsize)
_ZERO, _ONE, _MINUS = range(_REAL.ctypes.data, _REAL.ctypes.data + 24, 8)
_L, _R, _N, _T, _U = range(_LETTERS.ctypes.data, _LETTERS.ctypes.data + 5)


def _lapack(name: str, *arguments: int) -> None:
    failed = ctypes.c_int64(0)
    _routine(name)(*arguments, ctypes.addressof(failed))
    if failed.value:
        raise np.linalg.LinAlgError("not positive definite")


def eliminate(w: int, m: int, own: Block, below: Block, rest: Block) -> None:
    """With A (w, w) = LL′ and B (m, w): A becomes L⁻¹, B becomes −BA⁻¹, and the lower triangle of
    `rest` becomes −BA⁻¹B′.
    """
    a, b, r = (own[0], _AT[own[1]]), (below[0], _AT[below[1]]), (rest[0], _AT[rest[1]])
    _lapack("dpotrf", _L, _AT[w], *a)
    if m:
        _routine("dtrsm")(_R, _L, _T, _N, _AT[m], _AT[w], _ONE, *a, *b)
        _routine("dsyrk")(_L, _N, _AT[m], _AT[w], _MINUS, *b, _ZERO, *r)
    _lapack("dtrtri", _L, _N, _AT[w], *a)
    _routine("dlaset")(_U, _AT[w - 1], _AT[w - 1], _ZERO, _ZERO, own[0] + 8 * own[1], a[1])
    if m:
        _routine("dtrmm")(_R, _L, _N, _N, _AT[m], _AT[w], _MINUS, *a, *b)


def invert(w: int, m: int, panel: Block, rest: Block, out: Block) -> None:
    """From a `panel` [L⁻¹; N] that `eliminate` left, and the lower triangle of V₂₂ in `rest`, put
    V₂₁ = V₂₂N and the lower triangle of V₁₁ = L⁻ᵀL⁻¹ + N′V₂₁ in `out`.
    """
    own, across = (out[0], _AT[out[1]]), (out[0] + 8 * w, _AT[out[1]])
    _routine("dlacpy")(_N, _AT[w], _AT[w], panel[0], _AT[panel[1]], *own)
    _lapack("dlauum", _L, _AT[w], *own)
    if not m:
        return
    below = panel[0] + 8 * w, _AT[panel[1]]
    _routine("dsymm")(_L, _L, _AT[m], _AT[w], _ONE, rest[0], _AT[rest[1]], *below, _ZERO, *across)
    for first in range(0, w, 256):  # strips, which leave out most of the upper triangle
        left, right = (
            (below[0] + 8 * first * panel[1], below[1]),
            (across[0] + 8 * first * out[1], across[1]),
        )
        shape, corner = (
            (_AT[w - first], _AT[min(256, w - first)], _AT[m]),
            out[0] + 8 * first * (out[1] + 1),
        )
        _routine("dgemm")(_T, _N, *shape, _ONE, *left, *right, _ONE, corner, own[1])
