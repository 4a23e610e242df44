"""Echo cancellation for a Pipecat transport."""

import asyncio
from collections import deque
from typing import Any

from echocanceller.engine.canceller import ConfigSource
from echocanceller.errors import InputError
from echocanceller.integrations.call import Audio, Call
from echocanceller.integrations.hook_check import HookCheck

try:
    from pipecat.frames.frames import (
        BotStartedSpeakingFrame,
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


def cancel_echo(
    transport: BaseTransport, config: ConfigSource = "voice-agent", *, destination: str | None = None
) -> Call:
    """Remove what `transport` plays from what it hears, ahead of its `audio_in_filter` and the pipeline.

    Call it once for each transport, before the pipeline runs. `destination` names the output that reaches the
    loudspeaker, if that is not the default one. The result's `stats` are the canceller's.
    """
    if not isinstance(transport, BaseTransport):
        raise InputError(f"cancel_echo takes the transport itself, not {transport!r}")
    source: Any = transport.input()
    sink: Any = transport.output()
    if isinstance(getattr(source.push_audio_frame, "__self__", None), _TransportTaps):
        raise InputError(f"cancel_echo has already been called on {transport}")
    return _TransportTaps(config, source, sink, destination).call


def _audio_write_method(sink: BaseOutputTransport) -> str:
    """The name of the method through which Pipecat hands this transport its audio.

    From 1.19 on that is `write_frame`, unless the transport still overrides `write_audio_frame`.
    """
    own, inherited = (getattr(kind, "write_audio_frame", None) for kind in (type(sink), BaseOutputTransport))
    return "write_frame" if own is inherited and hasattr(sink, "write_frame") else "write_audio_frame"


class _TransportTaps:
    """Wraps the method that takes the microphone's audio, and the one that writes the agent's.

    Pipecat's filters and observers cannot serve: only the write method comes after the volume and the mixer,
    and before the player.
    """

    def __init__(self, config: ConfigSource, source: Any, sink: Any, destination: str | None) -> None:
        self._hooks = HookCheck("pipecat-ai")
        self.call = Call(config, self._hooks)
        self._source, self._sink, self._destination = source, sink, destination
        self._cleaning: asyncio.Task[None] | None = None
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
        self._check_one_microphone(getattr(frame, "user_id", None))
        if not self._has_played and self._sink.sample_rate:
            self.call.set_playback_format(self._sink.sample_rate, 1)
        self.call.hear(Audio(frame.audio, frame.sample_rate, frame.num_channels, frame))
        if self.call.has_frames and (self._cleaning is None or self._cleaning.done()):
            self._cleaning = asyncio.create_task(self._clean())

    async def _clean(self) -> None:
        try:
            while self.call.has_frames:
                for clean in await self.call.clean():
                    clean.frame.audio = clean.pcm
                    await self._push(clean.frame)
        except Exception as error:
            await self._source.push_error(f"The echo canceller failed: {error}", exception=error)

    async def _on_write(self, frame: Frame) -> bool:
        if not isinstance(frame, OutputAudioRawFrame):
            return await self._write(frame)
        if frame.transport_destination != self._destination:
            self.call.warn_once(
                f"The echo of the output destination {frame.transport_destination!r} is not removed. Mix "
                "it in with audio_out_mixer, or name the loudspeaker's destination in cancel_echo()."
            )
            return await self._write(frame)
        # Noted first, because a write may return only when the frame has been played.
        self._has_played = True
        self._hooks.playback_seen()
        start_s = self.call.play(Audio(bytes(frame.audio), frame.sample_rate, frame.num_channels))
        written = await self._write(frame)
        if written is False:
            self.call.write_failed(start_s)
        return written

    def _on_input_pushes(self, _processor: object, frame: Frame) -> None:
        if isinstance(frame, InputAudioRawFrame) and not self._has_heard:
            self._hooks.report("the microphone's audio bypasses the echo canceller")

    def _on_output_pushes(self, _processor: object, frame: Frame) -> None:
        if isinstance(frame, BotStartedSpeakingFrame) and frame.transport_destination == self._destination:
            self._hooks.agent_started_speaking()

    def _on_output_receives(self, _processor: object, frame: Frame) -> None:
        if isinstance(frame, InterruptionFrame):
            self.call.stop_playback(_PLAYS_AFTER_INTERRUPTION_S)

    def _check_one_microphone(self, user_id: str | None) -> None:
        """One user may follow another. Audio that goes back to the previous user is from two microphones."""
        previous, current = self._last_two_users
        if user_id != current:
            if user_id is not None and user_id == previous:
                self.call.warn_once(
                    "Audio from several users arrives in turns, and the echo canceller can follow only one "
                    "microphone. Have the transport take the audio of the one with the loudspeaker."
                )
            self._last_two_users.append(user_id)
