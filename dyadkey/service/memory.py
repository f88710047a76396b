"""These functions reduce what a service spends on memory. None of them changes a result."""

import ctypes
import sys
from contextlib import suppress
from importlib import import_module

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGEST_REUSED, _MOST_KEPT_FREE = 2**24, 2**26  # bytes
_SCIPY_BLAS = "scipy.linalg.cython_blas"


def tune_heap() -> None:
    """Make glibc's allocator keep one heap and reuse large blocks. Do nothing without glibc.

    Call this before any thread starts.
    """
    with suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        # Each thread would get a heap that the others cannot reuse, which costs about 20 MB.
        mallopt(_M_ARENA_MAX, 1)
        # Each stretch's arrays would go back to the system, which clears them for the next one.
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
        mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_FREE)


def keep_scipy_unloaded() -> None:
    """Stop numba from loading SciPy's BLAS, which takes 25 MB and which no kernel uses.

    numba imports it only to see whether it is there, so it is hidden during that check.
    """
    if _SCIPY_BLAS in sys.modules:
        return
    sys.modules[_SCIPY_BLAS] = None  # type: ignore[assignment]
    try:
        with suppress(ImportError):  # Another version of numba may lack this module.
            import_module("numba.np.arraymath")
    finally:
        del sys.modules[_SCIPY_BLAS]  # The reader of MAT files may need it.
