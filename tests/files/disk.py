"""A disk that fills up."""

from contextlib import contextmanager

import pytest


@contextmanager
def room_on_disk(size):
    """Writes past this size fail in the system call, as on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
