"""What the service makes of a sound server's state, on a stand-in for the server."""

import io
from types import SimpleNamespace

import pytest

from echocanceller import RunError
from echocanceller.audio.pulse import pactl
from echocanceller.audio.pulse.snapshot import TAG_PROPERTY, Snapshot, new_tag
from echocanceller.audio.pulse.virtual import FEED, MICROPHONE, SPEAKER, VirtualDevices
from echocanceller.audio.routing.following import RouteFollower
from echocanceller.live import server_watch
from tests.live.simulated import MIC, PLAYING


@pytest.fixture
def server(monkeypatch):
    """It refuses every command. `listeners` are the streams that record from our microphone."""
    sinks = [{"index": "0", "Name": SPEAKER}, {"index": "1", "Name": FEED}]
    devices = {"sink": sinks, "source": [{"index": "2", "Name": MICROPHONE}]}
    server = SimpleNamespace(listeners=[], defaults={"sink": SPEAKER, "source": MICROPHONE}, queries=0)

    def take_snapshot():
        server.queries += 1
        streams = [{"index": "7", "Source": "2", **listener} for listener in server.listeners]
        return Snapshot({"sink": [], "source": streams}, server.defaults, devices)

    def refuse(*_):
        raise RunError("No.")

    monkeypatch.setattr(pactl, "pactl", refuse)
    monkeypatch.setattr(server_watch, "take_snapshot", take_snapshot)
    monkeypatch.setattr(server_watch, "list_devices", lambda _: [MIC, PLAYING.speaker])
    server.watch = server_watch.ServerWatch(RouteFollower(PLAYING), VirtualDevices(make_default=True))
    server.watch._listener = SimpleNamespace(poll=lambda: None, stdout=io.BytesIO())
    return server


def test_a_refused_default_neither_keeps_the_microphone_as_it_is_nor_is_tried_for_ever(server):
    server.defaults["sink"], server.listeners = "speaker", [{}]
    server.watch.check({}, must_look=True)
    assert server.watch.is_listened_to
    server.listeners = []
    for _ in range(100):
        server.watch.check({}, must_look=False)
    assert not server.watch.is_listened_to
    assert server.queries < 35
    assert "does not keep" in server.watch.cautions[0]


@pytest.mark.parametrize(
    ("tag", "counts"), [(new_tag(), False), ("another-process-0", True)], ids=["own", "other"]
)
def test_another_cancellers_stream_is_a_listener_and_our_own_is_not(server, tag, counts):
    server.listeners = [{TAG_PROPERTY: tag}]
    server.watch.check({}, must_look=True)
    assert server.watch.is_listened_to == server.watch.was_chosen == counts
