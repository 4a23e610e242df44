from typing import NamedTuple

import numba
import numpy as np
import pytest

from echocanceller.jit.handle import Handle, reader
from echocanceller.jit.kernel import scalars, table, zeros


class Inner(NamedTuple):
    on: bool
    cube: np.ndarray
    gain: float


class Outer(NamedTuple):
    count: int
    inner: Inner
    now: np.ndarray


def example():
    return Outer(-3, Inner(True, table(np.arange(24).reshape(2, 3, 4)), 0.25), scalars(total=0.0))


def test_a_kernel_reads_and_writes_the_tree_through_its_handle():
    tree = example()
    read = reader(lambda: numba.typeof(tree))

    @numba.njit
    def work(address):
        outer = read(address)
        outer.now[0].total = outer.inner.cube[1, 2].sum() * outer.inner.gain * outer.inner.on + outer.count

    handle = Handle(tree, numba.typeof(tree))
    work(handle.address)
    assert tree.now["total"] == (20 + 21 + 22 + 23) * 0.25 - 3


@pytest.mark.parametrize("change", [{"now": zeros(1)}, {"count": 0.5}])
def test_a_tree_of_another_type_is_refused(change):
    with pytest.raises(TypeError, match="in place of"):
        Handle(example()._replace(**change), numba.typeof(example()))
