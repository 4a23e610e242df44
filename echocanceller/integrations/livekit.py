"""Echo cancellation for a LiveKit Agents session."""

from collections import deque
from collections.abc import Callable
from typing import Any

from echocanceller.engine.canceller import ConfigSource
from echocanceller.errors import InputError
from echocanceller.integrations.call import Audio, Call
from echocanceller.integrations.call_log import CallLog, HookCheck, OnProblem
from echocanceller.recording.recorder import DEFAULT_LIMIT_MB, Folder

try:
    from livekit import rtc
    from livekit.agents import AgentSession, AgentStateChangedEvent
    from livekit.agents.voice.io import AudioInput
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"{error}. Install echocanceller with its extra, [livekit].", name=error.name
    ) from error

__all__ = ["cancel_echo"]

# When a track ends, a room's input adds this much silence. No microphone heard it, so it counts as no time.
_END_OF_TRACK_PADDING_S = 0.5


def cancel_echo(
    session: AgentSession[Any],
    config: ConfigSource = "voice-agent",
    *,
    name: str | None = None,
    on_problem: OnProblem | None = None,
    record: Folder | None = None,
    record_limit_mb: float = DEFAULT_LIMIT_MB,
) -> Call:
    """Remove what `session` plays from what it hears.

    Call it once, right after `await session.start(...)`.

    `name` starts each of the call's log lines, `on_problem` is called on the event loop once for each cause
    of a problem, and `record` is a folder to write for `replay`. The result has `stats` and `summary()`.
    """
    if session.input.audio is None or session.output.audio is None:
        raise InputError(
            "The session lacks an audio input or output. Call cancel_echo after `await session.start(...)`."
        )
    if any(isinstance(source, _CleanInput) for source in _chain(session.input.audio, "source")):
        raise InputError("cancel_echo has already been called on this session")
    call = Call(config, CallLog(name, on_problem), record, record_limit_mb)
    hooks = HookCheck("livekit-agents", call.log)
    with call.log.guard():
        session.input.audio = _CleanInput(session, call, hooks, session.input.audio)

    def on_agent_state(event: AgentStateChangedEvent) -> None:
        if event.new_state == "speaking" and session.output.audio_enabled:
            hooks.agent_started_speaking()

    session.on("agent_state_changed", on_agent_state)
    session.on("close", lambda _: call.end())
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
    """`first`, and each object that follows it through the attribute `link`."""
    return [] if first is None else [first, *_chain(getattr(first, link), link)]


def _audio(frame: rtc.AudioFrame) -> Audio:
    size = frame.samples_per_channel * frame.num_channels  # Its buffer may be longer.
    return Audio(frame.data[:size].tobytes(), frame.sample_rate, frame.num_channels)


def _is_end_of_track_padding(frame: rtc.AudioFrame) -> bool:
    return frame.duration >= _END_OF_TRACK_PADDING_S and not any(frame.data)


class _OutputTap:
    """Tells the call what the last output of the session's chain plays, pauses and drops.

    It wraps that object's methods. A new link in the chain would miss a greeting that has already begun.
    """

    def __init__(self, call: Call, hooks: HookCheck, output: Any) -> None:
        self.output, self._call, self._hooks = output, call, hooks
        self._originals: list[tuple[Any, str, Any]] = []
        # A room's output writes to an AudioSource, and on a pause drops the 200 ms that the source holds. So
        # the source is tapped: only it knows what is really played.
        source = _room_private(hooks, output, "_audio_source", rtc.AudioSource)
        if source is not None:
            player: Any = source
            call.set_playback_format(source.sample_rate, source.num_channels)
            self._wrap(player, "clear_queue", call.stop_playback)
        else:
            player = output
            call.set_playback_format(output.sample_rate or 24000, 1)
            self._wrap(player, "clear_buffer", call.stop_playback)
            if output.can_pause:
                self._wrap(player, "pause", call.pause)
                self._wrap(player, "resume", call.resume)
        self._wrap(player, "capture_frame", self._on_playback)

    def _on_playback(self, frame: rtc.AudioFrame) -> None:
        self._hooks.playback_seen()
        self._call.play(_audio(frame))

    def remove(self) -> None:
        for owner, name, method in self._originals:
            setattr(owner, name, method)
        self._call.stop_playback()
        self._call.resume()

    def _wrap(self, owner: Any, name: str, note: Callable[..., object]) -> None:
        """Have `note` called, with the same arguments, ahead of that method."""
        method = getattr(owner, name)

        def tapped(*arguments: Any, **keywords: Any) -> Any:
            with self._call.log.guard():
                note(*arguments, **keywords)
            return method(*arguments, **keywords)

        self._originals.append((owner, name, method))
        setattr(owner, name, tapped)


class _CleanInput(AudioInput):
    """The session's audio input, with the echo removed."""

    def __init__(self, session: AgentSession[Any], call: Call, hooks: HookCheck, source: AudioInput) -> None:
        super().__init__(label="EchoCanceller", source=source)
        self._session, self._call, self._hooks = session, call, hooks
        self._tap = _OutputTap(call, hooks, _chain(session.output.audio, "next_in_chain")[-1])
        self._clean: deque[rtc.AudioFrame] = deque()
        microphone = _chain(source, "source")[-1]
        self._room = _room_private(hooks, microphone, "_room")
        # Ahead of the canceller, a room's gain control would set its gain by the echo, and leave a quiet
        # caller too quiet. So it is taken from the room's input, and run on the cleaned audio.
        self._gain_control = _room_private(hooks, microphone, "_apm")
        if self._gain_control is not None:
            microphone._apm = None
        if _room_private(hooks, microphone, "_noise_cancellation") is not None:
            call.log.warn_once(
                "The room's noise_cancellation changes the echo before the canceller gets it, so less is "
                "removed. Turn it off."
            )

    async def __anext__(self) -> rtc.AudioFrame:
        while not self._clean:
            if self._call.has_frames:
                self._clean.extend([self._as_frame(audio) for audio in await self._call.clean()])
                continue
            frame = await super().__anext__()
            if _is_end_of_track_padding(frame):
                return frame
            with self._call.log.guard():
                self._follow_replaced_output()
                self._warn_of_other_tracks()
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
        # The gain control takes only multiples of 10 ms. Audio from before the connection has any length.
        with self._call.log.guard():
            if self._gain_control is not None and frame.samples_per_channel % (frame.sample_rate // 100) == 0:
                self._gain_control.process_stream(frame)
        return frame

    def _follow_replaced_output(self) -> None:
        outputs = _chain(self._session.output.audio, "next_in_chain")
        if outputs and outputs[-1] is not self._tap.output:
            self._tap.remove()
            self._tap = _OutputTap(self._call, self._hooks, outputs[-1])

    def _warn_of_other_tracks(self) -> None:
        if self._room is None or not self._room.isconnected():
            return
        speech = _room_private(self._hooks, self._tap.output, "_track_name")
        for track in self._room.local_participant.track_publications.values():
            if track.kind == rtc.TrackKind.KIND_AUDIO and track.name != speech:
                self._call.log.warn_once(
                    f"The echo of the audio track {track.name!r} is not removed, only that of the agent's "
                    "speech. Keep background sound, as from BackgroundAudioPlayer, quiet and free of voices."
                )
