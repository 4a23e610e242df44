"""Echo cancellation for a LiveKit Agents session."""

from collections import deque
from collections.abc import Callable
from typing import Any

from echocanceller.engine.canceller import ConfigSource
from echocanceller.errors import InputError
from echocanceller.integrations.call import Audio, Call
from echocanceller.integrations.hook_check import HookCheck

try:
    from livekit import rtc
    from livekit.agents import AgentSession, AgentStateChangedEvent
    from livekit.agents.voice.io import AudioInput
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"{error}. Install echocanceller with its extra, [livekit].", name=error.name
    ) from error

__all__ = ["cancel_echo"]


def cancel_echo(session: AgentSession[Any], config: ConfigSource = "voice-agent") -> Call:
    """Remove what `session` plays from what it hears.

    Call it once, right after `await session.start(...)`. The result's `stats` are the canceller's.
    """
    if session.input.audio is None or session.output.audio is None:
        raise InputError(
            "The session lacks an audio input or output. Call cancel_echo after `await session.start(...)`."
        )
    if any(isinstance(source, _CleanInput) for source in _chain(session.input.audio, "source")):
        raise InputError("cancel_echo has already been called on this session")
    hooks = HookCheck("livekit-agents")
    call = Call(config, hooks)
    session.input.audio = _CleanInput(session, call, hooks, session.input.audio)

    def on_agent_state(event: AgentStateChangedEvent) -> None:
        if event.new_state == "speaking" and session.output.audio_enabled:
            hooks.agent_started_speaking()

    session.on("agent_state_changed", on_agent_state)
    return call


def _room_private(hooks: HookCheck, stream: Any, name: str, kind: type = object) -> Any:
    """A private attribute of a room's input or output, or None for any other. Its absence is reported."""
    if stream.label != "RoomIO":
        return None
    if hasattr(stream, name) and isinstance(getattr(stream, name), kind):
        return getattr(stream, name)
    hooks.report(f"{type(stream).__name__}.{name}, which the echo canceller relies on, is gone or changed")
    return None


def _chain(first: Any, link: str) -> list[Any]:
    return [] if first is None else [first, *_chain(getattr(first, link), link)]


def _audio(frame: rtc.AudioFrame) -> Audio:
    size = frame.samples_per_channel * frame.num_channels  # Its buffer may be longer.
    return Audio(frame.data[:size].tobytes(), frame.sample_rate, frame.num_channels)


def _is_filler(frame: rtc.AudioFrame) -> bool:
    """When a track ends, the room's input adds half a second of zeros that no microphone heard."""
    return frame.duration >= 0.5 and not any(frame.data)


class _OutputTap:
    """Follows the last output of the session's chain.

    It wraps that object's methods. A new link in the chain would miss a greeting that has already begun.
    """

    def __init__(self, call: Call, hooks: HookCheck, output: Any) -> None:
        self.output, self._call, self._hooks = output, call, hooks
        self._originals: list[tuple[Any, str, Any]] = []
        # A room's output feeds an AudioSource in real time, and on a pause drops the 200 ms that the source
        # holds. Only there is it known what is played.
        source = _room_private(hooks, output, "_audio_source", rtc.AudioSource)
        if source is not None:
            player: Any = source
            call.expect(source.sample_rate, source.num_channels)
            self._before(player, "clear_queue", call.clear)
        else:
            player = output
            call.expect(output.sample_rate or 24000, 1)
            self._before(player, "clear_buffer", call.clear)
            if output.can_pause:
                self._before(player, "pause", call.pause)
                self._before(player, "resume", call.resume)
        self._before(player, "capture_frame", self._on_playback)

    def _on_playback(self, frame: rtc.AudioFrame) -> None:
        self._hooks.playback_seen()
        self._call.play(_audio(frame))

    def remove(self) -> None:
        for owner, name, method in self._originals:
            setattr(owner, name, method)
        self._call.clear()
        self._call.resume()

    def _before(self, owner: Any, name: str, note: Callable[..., object]) -> None:
        method = getattr(owner, name)

        def tapped(*arguments: Any, **keywords: Any) -> Any:
            note(*arguments, **keywords)
            return method(*arguments, **keywords)

        self._originals.append((owner, name, method))
        setattr(owner, name, tapped)


class _CleanInput(AudioInput):
    def __init__(self, session: AgentSession[Any], call: Call, hooks: HookCheck, source: AudioInput) -> None:
        super().__init__(label="EchoCanceller", source=source)
        self._session, self._call, self._hooks = session, call, hooks
        self._tap = _OutputTap(call, hooks, _chain(session.output.audio, "next_in_chain")[-1])
        self._clean: deque[rtc.AudioFrame] = deque()
        microphone = _chain(source, "source")[-1]
        self._room = _room_private(hooks, microphone, "_room")
        # A room's gain control would keep changing the echo's path, so it moves to after the canceller.
        self._gain_control = _room_private(hooks, microphone, "_apm")
        if self._gain_control is not None:
            microphone._apm = None
        if _room_private(hooks, microphone, "_noise_cancellation") is not None:
            call.warn_once(
                "The room's noise_cancellation changes the echo before the canceller gets it, so less is "
                "removed. Turn it off."
            )

    async def __anext__(self) -> rtc.AudioFrame:
        while not self._clean:
            if self._call.has_frames:
                self._clean.extend([self._as_frame(audio) for audio in await self._call.clean()])
                continue
            frame = await super().__anext__()
            if _is_filler(frame):
                return frame
            self._check_outputs()
            self._call.hear(_audio(frame)._replace(frame=frame))
        return self._clean.popleft()

    def _as_frame(self, audio: Audio) -> rtc.AudioFrame:
        like = audio.frame
        frame = rtc.AudioFrame(
            bytearray(audio.pcm),
            like.sample_rate,
            like.num_channels,
            like.samples_per_channel,
            userdata=like.userdata,
        )
        # The gain control takes whole 10 ms only, which a buffer from before the connection may not be.
        if self._gain_control is not None and frame.samples_per_channel % (frame.sample_rate // 100) == 0:
            self._gain_control.process_stream(frame)
        return frame

    def _check_outputs(self) -> None:
        outputs = _chain(self._session.output.audio, "next_in_chain")
        if outputs and outputs[-1] is not self._tap.output:
            self._tap.remove()
            self._tap = _OutputTap(self._call, self._hooks, outputs[-1])
        if self._room is None or not self._room.isconnected():
            return
        speech = _room_private(self._hooks, self._tap.output, "_track_name")
        for track in self._room.local_participant.track_publications.values():
            if track.kind == rtc.TrackKind.KIND_AUDIO and track.name != speech:
                self._call.warn_once(
                    f"The echo of the audio track {track.name!r} is not removed, only that of the agent's "
                    "speech. Keep background sound, as from BackgroundAudioPlayer, quiet and free of voices."
                )
