"""Mixes a program's tracks on the audio thread, so that a stop or a change of volume acts at once."""

import math
from typing import NamedTuple

import numpy as np

from echocanceller.audio.buffers.resampling_reader import ResamplingReader, available, create_reader, read
from echocanceller.audio.buffers.ring import Ring, Samples, append, create_ring
from echocanceller.jit.calls import fence
from echocanceller.jit.kernel import Integers, Scalars, clear, entry_point, kernel, scalars, zeros

MIX_RATE = 48000  # Fixed, so that the tracks outlive a change of speakers. Most of those run at it.
MOST_TRACKS = 8  # Their rings are allocated in advance.
_TRACK_FRAMES = MIX_RATE  # Room for what is converted ahead, and as much again after a stop.
_BLOCK_FRAMES = 240  # Mixed at a time: 5 ms. A stopped track fades out over one block.
_PROGRESS_BLOCKS = 800  # 4 s, which is more than any device's latency.
_GAIN_SMOOTHING = 1 / (0.025 * MIX_RATE)  # A time constant of 25 ms: a fall of 20 dB takes about 0.1 s.
_GAIN_SETTLED = 1e-6  # A gain that is this close to the wanted one takes it, and so never turns denormal.


class Mixer(NamedTuple):
    """A `PlayQueue` fills the tracks, and the speakers' audio thread calls `add_mix`."""

    samples: Samples
    """A ring for each track, as (track, frame, channel). See `ring`."""
    ring_states: Scalars
    tracks: Scalars
    """For each track: the frames `taken`, the frame to `skip_to` after a stop, and its gains."""
    progress: Integers
    """A ring of rows, one for each block: how many frames of each track had been taken before it."""
    mix: ResamplingReader
    """Reads the mixed blocks at the speakers' rate."""
    scratch: Samples
    now: Scalars
    """The number of `tracks_in_use`, and `start_s`: the system time at which frame 0 of the mix was heard."""

    def ring(self, track: int) -> Ring:
        return Ring(self.samples[track], MIX_RATE, self.ring_states[track : track + 1])

    def for_rate(self, sample_rate: int) -> "Mixer":
        """The same mixer, for speakers of this rate."""
        return self._replace(mix=create_reader(self.mix.ring, sample_rate)._replace(now=self.mix.now))

    def note_latency(self, latency_s: float, time_s: float) -> None:
        """What is mixed at this system time will leave the loudspeaker `latency_s` later."""
        self.now["start_s"] = time_s + latency_s - self.mix.now["position"][0] / MIX_RATE

    def heard_frames(self, track: int, time_s: float) -> int:
        """How many of a track's frames have left the loudspeaker by this system time."""
        mix_frames = min((time_s - self.now["start_s"][0]) * MIX_RATE, self.mix.ring.written - 1)
        return (
            int(self.progress[int(mix_frames) // _BLOCK_FRAMES % _PROGRESS_BLOCKS, track])
            if mix_frames > 0
            else 0
        )


def create_mixer(channels: int) -> Mixer:
    track = scalars(taken=0, skip_to=0, gain=1.0, wanted_gain=1.0, is_sounding=False)
    mixer = Mixer(
        samples=np.full((MOST_TRACKS, _TRACK_FRAMES, channels), 0, np.float32),
        ring_states=scalars(written=0).repeat(MOST_TRACKS),
        tracks=track.repeat(MOST_TRACKS),
        progress=np.zeros((_PROGRESS_BLOCKS, MOST_TRACKS), np.int64),
        mix=create_reader(create_ring(MIX_RATE, channels, 0.2), MIX_RATE),
        scratch=zeros(_BLOCK_FRAMES, channels),
        now=scalars(tracks_in_use=0, start_s=math.inf),
    )
    stop_track(mixer.tracks, 0, 0)  # Compile now, not at the first barge-in.
    return mixer


@entry_point
def stop_track(tracks: Scalars, track: int, skip_to: int) -> int:
    """Returns the frame at which it was cut. It is compiled so that no wait for the GIL comes in between."""
    taken = tracks[track].taken
    fence()
    tracks[track].skip_to = skip_to
    return taken


@kernel
def _add_track(mixer: Mixer, number: int, block: Samples) -> None:
    track = mixer.tracks[number]
    skip_to, written = track.skip_to, mixer.ring_states[number].written
    fence()
    is_stopping = skip_to > track.taken
    frames = min((skip_to if is_stopping else written) - track.taken, len(block))
    if not track.is_sounding or abs(track.wanted_gain - track.gain) < _GAIN_SETTLED:
        track.gain = track.wanted_gain
    # A track that was stopped before it began has nothing to fade out.
    for frame in range(frames if track.is_sounding or not is_stopping else 0):
        track.gain += (track.wanted_gain - track.gain) * _GAIN_SMOOTHING
        gain = track.gain * (1 - (frame + 1) / frames) if is_stopping else track.gain
        for channel in range(block.shape[1]):
            block[frame, channel] += (
                gain * mixer.samples[number, (track.taken + frame) % _TRACK_FRAMES, channel]
            )
    track.taken = skip_to if is_stopping else track.taken + frames
    track.is_sounding = frames > 0 and not is_stopping


@kernel
def _mix_block(mixer: Mixer) -> None:
    row = mixer.mix.ring.now[0].written // _BLOCK_FRAMES % _PROGRESS_BLOCKS
    clear(mixer.scratch)
    for number in range(mixer.now[0].tracks_in_use):
        mixer.progress[row, number] = mixer.tracks[number].taken
        _add_track(mixer, number, mixer.scratch)
    append(mixer.mix.ring, mixer.scratch)


@kernel
def add_mix(mixer: Mixer, block: Samples) -> None:
    """Add the tracks to a block for the speakers, and clip it, so that the reference is what they play."""
    for start in range(0, len(block) if mixer.now[0].tracks_in_use else 0, _BLOCK_FRAMES):
        out = block[start : start + _BLOCK_FRAMES]
        while available(mixer.mix, False) < len(out):
            _mix_block(mixer)
        mix = mixer.scratch[: len(out)]
        read(mixer.mix, mix)
        for frame in range(len(out)):
            for channel in range(out.shape[1]):
                # Mono goes to both loudspeakers, and a single loudspeaker gets both channels.
                sample = (mix[frame, 0] + mix[frame, -1]) / 2
                if mix.shape[1] == out.shape[1]:
                    sample = mix[frame, channel]
                out[frame, channel] = min(max(out[frame, channel] + sample, -1.0), 1.0)
