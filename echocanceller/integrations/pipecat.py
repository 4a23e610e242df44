"""Echo cancellation for a Pipecat transport."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from echocanceller.engine.canceller import ConfigSource
from echocanceller.errors import InputError
from echocanceller.integrations.call import Audio, Call
from echocanceller.integrations.call_log import CallLog, HookCheck, OnProblem
from echocanceller.integrations.packet_loss import RtpLoss, TwilioLoss
from echocanceller.recording.recorder import DEFAULT_LIMIT_MB, Folder

try:
    from pipecat.frames.frames import (
        BotStartedSpeakingFrame,
        CancelFrame,
        EndFrame,
        Frame,
        InputAudioRawFrame,
        InterruptionFrame,
        OutputAudioRawFrame,
    )
    from pipecat.transports.base_output import BaseOutputTransport
    from pipecat.transports.base_transport import BaseTransport
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"{error}. Install echocanceller with its extra, [pipecat].", name=error.name
    ) from error

__all__ = ["cancel_echo"]

# On an interruption some transports flush their player, and others let it finish up to this much. The longer
# time is assumed, since a reference that is not played does less harm than an echo that has no reference.
_PLAYS_AFTER_INTERRUPTION_S = 0.2
# Packets and the jitter buffers of both ends delay an echo by more than this. Counting it as playing time
# keeps the reference ahead of the microphone while the track catches up after a stall.
_LEAST_WEBRTC_DELAY_S = 0.06


def cancel_echo(
    transport: BaseTransport,
    config: ConfigSource = "voice-agent",
    *,
    destination: str | None = None,
    name: str | None = None,
    on_problem: OnProblem | None = None,
    record: Folder | None = None,
    record_limit_mb: float = DEFAULT_LIMIT_MB,
) -> Call:
    """Remove what `transport` plays from what it hears, ahead of its `audio_in_filter` and the pipeline.

    Call it once for each transport, before the pipeline runs. `destination` names the output that reaches the
    loudspeaker, if that is not the default one.

    `name` starts each of the call's log lines, `on_problem` is called on the event loop once for each cause
    of a problem, and `record` is a folder to write for `replay`. The result has `stats` and `summary()`.
    """
    if not isinstance(transport, BaseTransport):
        raise InputError(f"cancel_echo takes the transport itself, not {transport!r}")
    source: Any = transport.input()
    sink: Any = transport.output()
    if isinstance(getattr(source.push_audio_frame, "__self__", None), _TransportTaps):
        raise InputError(f"cancel_echo has already been called on {transport}")
    call = Call(config, CallLog(name, on_problem), record, record_limit_mb)
    with call.log.guard():
        _TransportTaps(call, source, sink, destination)
    return call


def _is_a(thing: object, class_name: str) -> bool:
    """By name, because importing the class may need an extra of Pipecat's that is not installed."""
    return any(kind.__name__ == class_name for kind in type(thing).__mro__)


def _audio_write_method(sink: BaseOutputTransport) -> str:
    """The name of the method through which Pipecat hands this transport its audio.

    From 1.19 on that is `write_frame`, unless the transport still overrides `write_audio_frame`.
    """
    own, inherited = (getattr(kind, "write_audio_frame", None) for kind in (type(sink), BaseOutputTransport))
    return "write_frame" if own is inherited and hasattr(sink, "write_frame") else "write_audio_frame"


def _tap_twilio(serializer: Any, log: CallLog) -> TwilioLoss | None:
    """The serializer drops the messages' timestamps, so they are read ahead of it."""
    if not _is_a(serializer, "TwilioFrameSerializer"):
        return None
    loss, deserialize = TwilioLoss(), serializer.deserialize

    async def tapped(data: str | bytes) -> Any:
        with log.guard():
            loss.receive(data, asyncio.get_running_loop().time())
        return await deserialize(data)

    serializer.deserialize = tapped
    return loss


def _cut_at_losses(audio: Audio, loss: TwilioLoss) -> Iterator[tuple[Audio, float | None]]:
    """Each stretch of a frame, and the time lost before it. Only the last one carries Pipecat's frame."""
    rest = audio.samples
    for lost_s, count in loss.split(len(rest), audio.sample_rate):
        pcm, rest = rest[:count].tobytes(), rest[count:]
        yield audio._replace(pcm=pcm, frame=None if len(rest) else audio.frame), lost_s


class _TrackClock:
    """When the WebRTC transport's track will send the next write.

    The track buffers only one write, and sends silence whenever a busy event loop is late with the next. So
    the time of a write does not say when it is played, and the track's own count of samples is read.
    """

    def __init__(self, hooks: HookCheck) -> None:
        self._hooks = hooks
        self._track: Any = None
        self._start_s = 0.0

    def next_write_s(self, sink: Any) -> float | None:
        """On the loop's clock. None without a track, or with one that does not send and count silence."""
        try:
            track = sink._client._audio_output_track
            if track is None or not track._auto_silence:
                return None
            if track is not self._track:
                self._track = track
                self._start_s = track._start + asyncio.get_running_loop().time() - time.time()
            samples = track._timestamp + len(track._chunk_queue) * track._samples_per_10ms
            return self._start_s + samples / track._sample_rate + _LEAST_WEBRTC_DELAY_S
        except AttributeError as error:
            self._hooks.report(f"the WebRTC transport's {error.name}, which the canceller reads, is gone")
            return None


class _TransportTaps:
    """Wraps the method that takes the microphone's audio, and the one that writes the agent's.

    Pipecat's filters and observers cannot serve: only the write method comes after the volume and the mixer,
    and before the player.
    """

    def __init__(self, call: Call, source: Any, sink: Any, destination: str | None) -> None:
        self.call, self._hooks = call, HookCheck("pipecat-ai", call.log)
        self._rtp = RtpLoss() if _is_a(source, "SmallWebRTCInputTransport") else None
        self._track_clock = _TrackClock(self._hooks)
        serializer = getattr(getattr(source, "_params", None), "serializer", None)
        self._twilio = _tap_twilio(serializer, call.log)
        self._source, self._sink, self._destination = source, sink, destination
        self._cleaning: asyncio.Task[None] | None = None
        self._cleaned_pcm = b""
        self._last_two_users: deque[str | None] = deque([None, None], maxlen=2)
        self._has_heard = self._has_played = False
        write_method = _audio_write_method(sink)
        self._push, self._write = source.push_audio_frame, getattr(sink, write_method)
        source.push_audio_frame = self._on_microphone
        setattr(sink, write_method, self._on_write)
        source.add_event_handler("on_before_push_frame", self._on_input_pushes)
        sink.add_event_handler("on_before_push_frame", self._on_output_pushes)
        sink.add_event_handler("on_before_process_frame", self._on_output_receives)

    async def _on_microphone(self, frame: InputAudioRawFrame) -> None:
        self._has_heard = True
        audio = Audio(frame.audio, frame.sample_rate, frame.num_channels, frame)
        stretches: list[tuple[Audio, float | None]] = [(audio, None)]
        with self.call.log.guard():
            self._check_one_microphone(getattr(frame, "user_id", None))
            if not self._has_played and self._sink.sample_rate:
                self.call.set_playback_format(self._sink.sample_rate, 1)
            if self._twilio:
                stretches = list(_cut_at_losses(audio, self._twilio))
            elif self._rtp:
                stretches = [(audio, self._rtp.loss_before(frame.pts, audio.duration_s))]
        for stretch, lost_s in stretches:
            self.call.hear(stretch, lost_s)
        if self.call.has_frames and (self._cleaning is None or self._cleaning.done()):
            self._cleaning = asyncio.create_task(self._clean())

    async def _clean(self) -> None:
        """Joins the cleaned stretches of each frame, and passes the frame on."""
        try:
            while self.call.has_frames:
                for clean in await self.call.clean():
                    self._cleaned_pcm += clean.pcm
                    if clean.frame is not None:
                        clean.frame.audio, self._cleaned_pcm = self._cleaned_pcm, b""
                        await self._push(clean.frame)
        except Exception as error:  # The transport's own, which would otherwise end this task unseen.
            await self._source.push_error(f"The transport refused the microphone: {error}", exception=error)

    async def _on_write(self, frame: Frame) -> bool:
        if not isinstance(frame, OutputAudioRawFrame):
            return await self._write(frame)
        if frame.transport_destination != self._destination:
            self.call.log.warn_once(
                f"The echo of the output destination {frame.transport_destination!r} is not removed. Mix "
                "it in with audio_out_mixer, or name the loudspeaker's destination in cancel_echo()."
            )
            return await self._write(frame)
        # Noted first, because a write may return only when the frame has been played.
        self._has_played = True
        self._hooks.playback_seen()
        start_s = math.inf
        with self.call.log.guard():
            audio = Audio(bytes(frame.audio), frame.sample_rate, frame.num_channels)
            start_s = self.call.play(audio, self._track_clock.next_write_s(self._sink) if self._rtp else None)
        with self.call.paced_write():
            written = await self._write(frame)
        if written is False:
            with self.call.log.guard():
                self.call.write_failed(start_s)
        return written

    def _on_input_pushes(self, _processor: object, frame: Frame) -> None:
        if isinstance(frame, InputAudioRawFrame) and not self._has_heard:
            self._hooks.report("the microphone's audio bypasses the echo canceller")

    async def _on_output_pushes(self, _processor: object, frame: Frame) -> None:
        if isinstance(frame, BotStartedSpeakingFrame) and frame.transport_destination == self._destination:
            self._hooks.agent_started_speaking()
        elif isinstance(frame, EndFrame | CancelFrame) and (recording := self.call.end()):
            await recording

    def _on_output_receives(self, _processor: object, frame: Frame) -> None:
        if isinstance(frame, InterruptionFrame):
            with self.call.log.guard():
                self.call.stop_playback(_PLAYS_AFTER_INTERRUPTION_S)

    def _check_one_microphone(self, user_id: str | None) -> None:
        """One user may follow another. Audio that goes back to the previous user is from two microphones."""
        previous, current = self._last_two_users
        if user_id != current:
            if user_id is not None and user_id == previous:
                self.call.log.warn_once(
                    "Audio from several users arrives in turns, and the echo canceller can follow only one "
                    "microphone. Have the transport take the audio of the one with the loudspeaker."
                )
            self._last_two_users.append(user_id)
