import sys

import pytest

from tests.audio.stand_in import StandIn


@pytest.fixture
def portaudio(monkeypatch):
    """A sounddevice that has no devices yet."""
    monkeypatch.setitem(sys.modules, "sounddevice", StandIn())
    return sys.modules["sounddevice"]
