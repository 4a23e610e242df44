"""An aiortc peer with a loudspeaker and a microphone in a simulated room, and a line that loses packets."""

import asyncio
import contextlib
import queue
import threading
from fractions import Fraction
from types import SimpleNamespace
from unittest import mock

import av
import numpy as np
from aiortc import MediaStreamTrack, RTCConfiguration, RTCPeerConnection, RTCSessionDescription
from aiortc.rtcrtpreceiver import RTCRtpReceiver
from pipecat.transports.smallwebrtc.connection import SmallWebRTCConnection

# After a loss, aiortc holds the following packets for 0.32 s.
PLAYOUT_S = 0.4


class _AwaitedQueue(queue.Queue):
    """`put` waits until the decoder's thread is back for more, so simulated time cannot outrun it."""

    def __init__(self):
        super().__init__()
        self._is_idle = threading.Event()

    def put(self, item):
        self._is_idle.wait()
        self._is_idle.clear()
        super().put(item)
        if item is not None:
            self._is_idle.wait()

    def get(self):
        self._is_idle.set()
        return super().get()


@contextlib.contextmanager
def lossy_loopback(share, seed=0):
    """Both peers offer only 127.0.0.1, and each loses this share of the RTP packets that reach it."""
    handle, randoms = RTCRtpReceiver._handle_rtp_packet, {}

    async def handle_or_lose(receiver, packet, arrival_time_ms):
        if randoms.setdefault(receiver, np.random.default_rng([seed, len(randoms)])).random() >= share:
            await handle(receiver, packet, arrival_time_ms)

    with (
        mock.patch("aioice.ice.get_host_addresses", lambda **_: ["127.0.0.1"]),
        mock.patch("aiortc.rtcrtpreceiver.queue", SimpleNamespace(Queue=_AwaitedQueue)),
        mock.patch.object(RTCRtpReceiver, "_handle_rtp_packet", handle_or_lose),
    ):
        yield


class _Microphone(MediaStreamTrack):
    kind = "audio"

    def __init__(self, room):
        super().__init__()
        self._blocks, self._rate, self._sent = room.microphone(0.02), room.mic_rate, 0

    async def recv(self):
        block = await anext(self._blocks)
        frame = av.AudioFrame.from_ndarray(block[None], layout="mono")
        frame.sample_rate, frame.pts, frame.time_base = self._rate, self._sent, Fraction(1, self._rate)
        self._sent += len(block)
        return frame


async def _play(room, track):
    """Each packet at its timestamp's place, and silence for those that are lost."""
    start_s = None
    while True:
        frame = await track.recv()
        start_s = start_s or room.now_s + PLAYOUT_S - frame.time
        room.play(frame.to_ndarray()[0, ::2], frame.sample_rate, start_s + frame.time)


@contextlib.asynccontextmanager
async def webrtc_caller(room):
    """Gives the agent's end of the connection. Neither end has a STUN or TURN server."""
    peer, connection = RTCPeerConnection(RTCConfiguration(iceServers=[])), SmallWebRTCConnection([])
    peer.addTrack(_Microphone(room))
    await peer.setLocalDescription(await peer.createOffer())
    await connection.initialize(peer.localDescription.sdp, "offer")
    await peer.setRemoteDescription(RTCSessionDescription(connection.get_answer()["sdp"], "answer"))
    playing = asyncio.create_task(_play(room, peer.getReceivers()[0].track))
    try:
        yield connection
    finally:
        playing.cancel()
        await peer.close()
        await connection.disconnect()
