"""With NUMBA_BOUNDSCHECK=1, a vector that reaches outside its row raises IndexError."""

import numba
import numpy as np
import pytest

from echocanceller.jit.lanes import LANES, load, load_planar, store, store_planar


@numba.njit(boundscheck=True)
def add_vector(array, row, first):
    store(array, (row, first), load(array, (row, first)) + 1)


@numba.njit(boundscheck=True)
def add_planar(array, row, first):
    store_planar(array, (row, first), load_planar(array, (row, first)) * 2)


@pytest.mark.parametrize(("kernel", "width"), [(add_vector, LANES), (add_planar, 2 * LANES)])
def test_bounds_are_checked_on_request(kernel, width):
    array = np.ones((2, width + 3), np.float32)
    kernel(array, 1, 3)
    assert array.sum(axis=1).tolist() == [width + 3, 2 * width + 3]
    for row, first in ((0, 4), (0, -1), (2, 0), (-1, 0)):
        with pytest.raises(IndexError):
            kernel(array, row, first)
