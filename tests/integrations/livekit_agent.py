"""A real LiveKit session with its own RoomIO, where a simulated room stands in for server and client.

Only the native ends are replaced, since they run on the real clock: the audio source and stream.
"""

import asyncio
import contextlib
from types import SimpleNamespace
from unittest import mock

import numpy as np
from livekit import rtc
from livekit.agents import Agent, AgentSession, room_io
from livekit.agents.voice import io

from tests.integrations.room import NETWORK_S, speech

TICK_S = 0.01


class Player:
    """Takes 10 ms from its buffer at each tick, as WebRTC does."""

    def __init__(self, room, sample_rate):
        self.buffer, self.paused, self.ticked = np.zeros(0, np.int16), False, asyncio.Event()
        self.task = asyncio.create_task(self._tick(room, sample_rate))

    def add(self, frame):
        self.buffer = np.concatenate([self.buffer, frame.data])

    def clear(self):
        self.buffer = self.buffer[:0]

    async def drain_to(self, samples):
        while len(self.buffer) > samples:
            self.ticked.clear()
            await self.ticked.wait()

    async def _tick(self, room, sample_rate):
        time_s, size = room.now_s + 0.0037, round(TICK_S * sample_rate)
        while True:
            await room.until(time_s := time_s + TICK_S)
            if len(self.buffer) >= size and not self.paused:
                room.play(self.buffer[:size], sample_rate, time_s + NETWORK_S)
                self.buffer = self.buffer[size:]
            self.ticked.set()


def _audio_source_in(room):
    class AudioSource(rtc.AudioSource):
        def __init__(self, sample_rate, num_channels, queue_size_ms):
            super().__init__(sample_rate, num_channels, queue_size_ms)
            self._player, self._room_for = Player(room, sample_rate), queue_size_ms * sample_rate // 1000

        @property
        def queued_duration(self):
            return len(self._player.buffer) / self.sample_rate

        def clear_queue(self):
            self._player.clear()

        async def capture_frame(self, frame):
            self._player.add(frame)
            await self._player.drain_to(self._room_for)

        async def wait_for_playout(self):
            await self._player.drain_to(TICK_S * self.sample_rate)

    return AudioSource


class OwnOutput(io.AudioOutput):
    """A program's own output. It takes a whole answer at once, and keeps its place in a pause."""

    def __init__(self, room):
        super().__init__(label="own", capabilities=io.AudioOutputCapabilities(pause=True), sample_rate=24000)
        self._player = Player(room, 24000)

    async def capture_frame(self, frame):
        await super().capture_frame(frame)
        if not len(self._player.buffer):
            self.on_playback_started(created_at=0)
        self._player.add(frame)

    def flush(self):
        super().flush()
        self._ending = asyncio.create_task(self._player.drain_to(239))
        self._ending.add_done_callback(
            lambda _: self.on_playback_finished(playback_position=0, interrupted=False)
        )

    def clear_buffer(self):
        self._player.clear()

    def pause(self):
        self._player.paused = True

    def resume(self):
        self._player.paused = False


class _MicrophoneStream:
    def __init__(self, room, frame_size_ms):
        self._room, self._frame_s, self._closed = room, frame_size_ms / 1000, False

    async def __aiter__(self):
        async for block in self._room.microphone(self._frame_s):
            if self._closed:
                return
            yield rtc.AudioFrameEvent(rtc.AudioFrame(bytearray(block), self._room.mic_rate, 1, len(block)))

    async def aclose(self):
        self._closed = True


class Server(rtc.EventEmitter):
    """What RoomIO uses of an rtc.Room, with one caller in it."""

    name = "room"

    def __init__(self):
        super().__init__()
        self.local_participant = mock.AsyncMock(identity="agent", track_publications={}, attributes={})
        self.local_participant.publish_track = self._publish
        self.local_participant.add_rpc_interceptor = mock.Mock()
        self._caller = mock.Mock(identity="caller", sid="caller", attributes={}, track_publications={})
        self._caller.kind, self._caller.name = rtc.ParticipantKind.PARTICIPANT_KIND_STANDARD, "caller"
        self.remote_participants = {"caller": self._caller}
        for kind in ("text", "byte"):
            setattr(self, f"register_{kind}_stream_handler", mock.Mock())
            setattr(self, f"unregister_{kind}_stream_handler", mock.Mock())

    def isconnected(self):
        return True

    def microphone_joins(self):
        track, source = SimpleNamespace(sid="mic"), rtc.TrackSource.SOURCE_MICROPHONE
        self._mic = SimpleNamespace(
            sid="mic", source=source, track=track, audio_features=[], kind=rtc.TrackKind.KIND_AUDIO
        )
        self._caller.track_publications["mic"] = self._mic
        self.emit("track_subscribed", track, self._mic, self._caller)

    def microphone_leaves(self):
        self._caller.track_publications.clear()
        self.emit("track_unpublished", self._mic, self._caller)

    async def _publish(self, track, _options):
        publication = mock.AsyncMock(sid=track.name, kind=track.kind)
        publication.name = track.name
        self.local_participant.track_publications[track.name] = publication
        return publication


class _Ears(io.AudioInput):
    def __init__(self, room, source):
        super().__init__(label="ears", source=source)
        self._room = room

    async def __anext__(self):
        frame = await super().__anext__()
        self._room.agent_heard(frame.data)
        return frame


class Call:
    def __init__(self, room, interrupts=True):
        self.room, self.server = room, Server()
        interruption = {"enabled": interrupts, "discard_audio_if_uninterruptible": False}
        # By default the session ignores the user for the first 3 s of its speech, which would hide leaks.
        self.session = AgentSession(
            turn_handling={"turn_detection": "vad", "interruption": interruption}, aec_warmup_duration=0
        )
        self.session.on("user_state_changed", self._note_voice)

    @contextlib.asynccontextmanager
    async def running(self, after_start, *, mic_joins=True, **input_options):
        """`after_start` gets the session at the place where a program calls `cancel_echo`."""
        options = room_io.RoomOptions(
            audio_input=room_io.AudioInputOptions(sample_rate=self.room.mic_rate, **input_options)
        )
        with (
            mock.patch.object(rtc, "AudioSource", _audio_source_in(self.room)),
            mock.patch.object(
                rtc.AudioStream, "from_track", lambda **k: _MicrophoneStream(self.room, k["frame_size_ms"])
            ),
        ):
            await self.session.start(
                Agent(instructions=""), room=self.server, room_options=options, record=False
            )
            try:
                self.result = after_start(self.session)
                self.session.input.audio = _Ears(self.room, self.session.input.audio)
                if mic_joins:
                    self.server.microphone_joins()
                yield self
            finally:
                await self.session.aclose()

    def say(self, from_s, to_s, **options):
        answer = speech("far", 24000, from_s, to_s)

        async def frames():
            for chunk in np.split(answer, range(2400, len(answer), 2400)):
                yield rtc.AudioFrame(chunk.tobytes(), 24000, 1, len(chunk))

        return self.session.say("An answer.", audio=frames(), **options)

    def _note_voice(self, event):
        if event.new_state == "speaking":
            self.room.voice_starts_s.append(self.room.now_s)
