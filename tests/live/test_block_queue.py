import numpy as np
import pytest

from echocanceller.live.block_queue import BlockQueue


def test_a_full_queue_drops_its_oldest_blocks():
    blocks = BlockQueue(3)
    for number in range(5):
        blocks.put(np.array([number]))
    assert [blocks.get(0)[0] for _ in range(3)] == [2, 3, 4]
    assert blocks.dropped_blocks == 2
    with pytest.raises(TimeoutError):
        blocks.get(0)
