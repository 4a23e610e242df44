"""Searches a pair for its echo before it is cancelled, and decides how each track is mixed and moved."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from echocanceller.config.loading import load_config
from echocanceller.config.settings import Config
from echocanceller.engine.canceller import EchoCanceller
from echocanceller.engine.dsp.decibels import ratio_db
from echocanceller.errors import InputError, RunError
from echocanceller.offline import remarks
from echocanceller.offline.full_mix import echo_delay_in_reference_s
from echocanceller.offline.own_voice import ReferenceWithoutOwnVoice
from echocanceller.offline.pairs import Pair
from echocanceller.offline.search.direction import SHORTEST_CALL_S
from echocanceller.offline.search.recording import BLOCK, RATE, Whitened
from echocanceller.offline.search.timing import Echo, Timing, find_timing
from echocanceller.offline.search.wrong_rate import usual_rate
from echocanceller.offline.steps import BULK_STEP_S, cancel_blocks, problems_unlogged
from echocanceller.offline.tracks.mic_channels import mic_channels
from echocanceller.offline.tracks.reference_mix import reference_mix
from echocanceller.offline.tracks.roles import BY_ECHO, one_microphone_error, roles_note
from echocanceller.offline.tracks.source import ArrayTrack, Reader, Track
from echocanceller.offline.tracks.stream import Reading, TrackStream
from echocanceller.rates import ENGINE_RATES

# A shorter recording holds too little to match.
MIN_SEARCHED_S = 0.5
# Where a shift puts the echo. Some room is left before it, for its onset and for drift.
SHIFTED_DELAY_S = 0.05
# Where the clock drift cannot be measured, room is left for this much: 200 ppm.
WORST_DRIFT = 200e-6
# Drift that comes to less over the whole recording needs no room.
HARMLESS_DRIFT_S = 0.015
# After a longer round trip the own voice comes too late in the reference for the filter to take it for echo.
# It must then stay there, since a loudspeaker may play it.
SHORT_ROUND_TRIP_S = 0.1
# The two channels of a stereo microphone lie less than a metre apart.
SAME_MICROPHONE_S = 0.003
# A large correction must let the filter remove this much more, in dB times seconds: a second of echo.
LEAST_GAIN_DB_S = 10.0
# The search cannot tell a lag of 0 from one that is this little below it.
LAG_PRECISION_S = 0.0005
# A voice that is sent back is kept at least this far behind the microphone, out of the canceller's reach.
SENT_BACK_MARGIN_S = 0.02
# Unequal, so that a stereo reference in opposite phase does not vanish from the search.
SEARCH_MIX = np.array([[0.62], [0.38]], np.float32)


@dataclass
class AlignedPair:
    """A pair with the corrections that line it up, and what the user must be told about them."""

    pair: Pair
    mic: Reading
    """In mono, as the search hears it."""
    mic_columns: np.ndarray
    """The mix that gives the channels for the canceller."""
    reference: Reading
    mic_subtype: str
    stated_mic_frames: int | None
    offset_s: float = 0.0
    """How much later the reference is taken to begin than the microphone."""
    timing: Timing = field(default_factory=Timing)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    mic_frames: int = 0
    missing_reference_frames: int = 0
    """How long before the microphone the reference ends. Both are known once `blocks` has run out."""
    mic_timestamp_lead_s: float = 0.0
    """As in `Decoder`, at the latest block."""

    @property
    def mic_rate(self) -> int:
        return round(self.mic.rate_hz)

    @property
    def sample_rate(self) -> int:
        """At which the canceller runs."""
        return ENGINE_RATES.nearest(self.mic_rate)

    @property
    def reference_channels(self) -> int:
        return self.reference.channels

    @property
    def duration_s(self) -> float | None:
        return self.stated_mic_frames / self.mic_rate if self.stated_mic_frames else None

    @property
    def match(self) -> Echo | None:
        return self.timing.echo

    @property
    def ignores_reference(self) -> bool:
        """With no echo to remove, a reference that holds the user's voice could only do the voice harm."""
        return self.timing.echo is None and self.timing.sent_back_s is not None

    @property
    def is_second_microphone(self) -> bool:
        """Whether the reference hears the microphone's talker across the room."""
        crosstalk = self.timing.crosstalk
        return crosstalk is not None and crosstalk.round_trip_s < SHORT_ROUND_TRIP_S

    def on_one_channel(self) -> "AlignedPair":
        return replace(self, mic_columns=self.mic.mix)

    def fraction_done(self, time_s: float) -> float:
        return min(time_s / self.duration_s, 1) if self.duration_s else 0

    def blocks(self, step_s: float, rate: int | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Equal lengths of microphone and reference, until the microphone ends."""
        rate = rate or self.sample_rate
        every_channel = replace(self.mic, mix=self.mic_columns)
        with TrackStream(every_channel, rate) as mic, self._reference_stream(rate) as reference:
            for block in mic.pieces(round(step_s * rate)):
                self.mic_timestamp_lead_s = mic.reader.timestamp_lead_s
                played = reference.take_padded(len(block))
                yield block, np.zeros_like(played) if self.ignores_reference else played
        if mic.reader.frames_read * rate < self.mic_rate:
            raise InputError(f"{self.pair.mic.path}: is too short to hold one sample at {rate} Hz")
        self.mic_frames, self.missing_reference_frames = mic.reader.frames_read, reference.padded_frames
        self.warnings = list(dict.fromkeys(self.warnings + mic.reader.warnings + reference.reader.warnings))

    def _reference_stream(self, rate: int) -> TrackStream:
        shifted = replace(self.reference, shift_s=self.reference.shift_s + self.offset_s)
        echo, crosstalk = self.timing.echo, self.timing.crosstalk
        if not (echo and crosstalk and self.is_second_microphone):
            return TrackStream(shifted, rate)
        return ReferenceWithoutOwnVoice(shifted, self.mic, crosstalk, echo.longest_s - self.offset_s, rate)


def align(pair: Pair, config: Config, offset_s: float | None = None) -> AlignedPair:
    """Searches for the echo unless the offset is given, the delay is fixed, or `live` recorded the pair."""
    if pair.is_dual_mono():
        raise one_microphone_error(pair.mic, pair.reference)
    aligned, reference_frames = _as_recorded(pair)
    too_short = aligned.duration_s is not None and aligned.duration_s < MIN_SEARCHED_S
    if offset_s is not None:
        aligned.offset_s = offset_s
    elif pair.has_reference and pair.session is None and config.delay.fixed_ms is None and not too_short:
        aligned = _searched(aligned, config.delay.max_ms / 1000)
        if pair.is_guess and (exchanged := _exchanged(aligned)):
            return align(exchanged, config)

    if aligned.sample_rate != aligned.mic_rate:
        aligned.notes.append(
            f"Cancelling at {aligned.sample_rate} Hz, the nearest supported rate to {aligned.mic_rate} Hz"
        )
    if aligned.duration_s and reference_frames and not aligned.ignores_reference:
        reference = aligned.reference
        added_s = reference.shift_s + aligned.offset_s + sum(edit.length_s for edit in reference.edits)
        if (missing_s := aligned.duration_s - reference_frames / reference.rate_hz - added_s) > 1:
            aligned.notes.append(
                f"The reference ends {missing_s:.1f} s early; the rest of it counts as silence"
            )
    return aligned


def _exchanged(aligned: AlignedPair) -> Pair | None:
    """A guessed pair of tracks the other way round, if its echo shows that the guess was wrong."""
    pair, lag_s = aligned.pair, aligned.timing.sent_back_s
    if lag_s is None or aligned.timing.echo or aligned.timing.mic_is_mix:
        return None
    if abs(lag_s) < SAME_MICROPHONE_S:
        raise one_microphone_error(pair.mic, pair.reference)
    if pair.mic.number == pair.reference.number or not -SHORTEST_CALL_S < lag_s < 0:
        return None
    notes = (roles_note(pair.reference.number or 0, pair.mic.number or 0, BY_ECHO), *pair.notes[1:])
    return Pair(pair.name, pair.reference, pair.mic, notes=notes)


def _as_recorded(pair: Pair) -> tuple[AlignedPair, int | None]:
    """The pair as its headers describe it, and the reference's stated length in frames."""
    with pair.mic.open() as mic, pair.reference.open() as reference:
        mic_picks, reference_picks = _picked(pair.mic, mic), _picked(pair.reference, reference)
    heard = mic_channels(pair.mic, mic_picks, mic.channels, mic.sample_rate, pair.session is not None)
    weights, reference_note = reference_mix(reference_picks, reference.channels, reference.speakers)
    # Timestamps of different files have no clock in common.
    later_s = reference.start_s - mic.start_s if pair.mic.path == pair.reference.path else 0.0
    aligned = AlignedPair(
        pair,
        Reading(pair.mic, heard.to_search, mic.sample_rate),
        heard.to_canceller,
        Reading(pair.reference, weights, reference.sample_rate, shift_s=later_s),
        mic.subtype,
        mic.frames,
        notes=list(pair.notes),
    )
    for role, track, reader, note in (
        ("mic", pair.mic, mic, heard.note),
        ("reference", pair.reference, reference, reference_note),
    ):
        if reader.tracks > 1 and track.number is None:
            aligned.notes.append(remarks.default_track(track, reader, role))
        if note:
            can_choose = track.channels is None and not isinstance(track, ArrayTrack)
            aligned.notes.append(f"{note}; --{role}-channel chooses" if can_choose else note)
    if abs(later_s) > SHIFTED_DELAY_S:
        aligned.notes.append(remarks.track_start(later_s))
    if pair.mic == pair.reference:
        aligned.warnings.append("The microphone and the reference are the same file, so all of it is echo")
    return aligned, reference.frames


def _picked(track: Track, reader: Reader) -> list[int]:
    picked = list(track.channels or range(reader.channels))
    if max(picked) >= reader.channels:
        raise InputError(f"{track.path}: has no channel {max(picked) + 1}, only {reader.channels}")
    return picked


def _searched(aligned: AlignedPair, max_delay_s: float) -> AlignedPair:
    mic, reference = aligned.mic, aligned.reference
    timing = _search(mic, reference)
    # The echo gives only the ratio of the two rates. The microphone's is the wrong one if that alone leaves
    # both files at usual rates.
    mic_hz = None if isinstance(mic.track, ArrayTrack) else usual_rate(mic.rate_hz / timing.speed)
    if mic_hz == mic.rate_hz:
        mic_hz = None
    if mic_hz and not usual_rate(reference.rate_hz * timing.speed):
        aligned.notes.append(remarks.wrong_mic_rate(mic.rate_hz, mic_hz))
        aligned.mic, mic_hz = replace(mic, rate_hz=mic_hz), None
        timing = _search(aligned.mic, reference)
    corrected = _with_timing(aligned, timing, mic_hz, max_delay_s)
    if timing.simpler is None:
        return corrected
    simpler = _with_timing(aligned, timing.simpler, mic_hz, max_delay_s)
    return corrected if _removed_db_s(corrected) > _removed_db_s(simpler) + LEAST_GAIN_DB_S else simpler


def _removed_db_s(aligned: AlignedPair) -> float:
    """What the adaptive filter alone takes off the microphone, summed over the seconds."""
    config = load_config(None, {"suppressor.enabled": False})
    canceller = EchoCanceller(RATE, config, reference_channels=aligned.reference_channels)
    total = 0.0
    with problems_unlogged(), np.errstate(all="ignore"):
        for step in cancel_blocks(canceller, aligned.on_one_channel().blocks(BULK_STEP_S, RATE)):
            total += np.nan_to_num(ratio_db(float(step.mic @ step.mic), float(step.out @ step.out)), posinf=0)
    return total * BULK_STEP_S


def _with_timing(aligned: AlignedPair, timing: Timing, mic_hz: int | None, max_delay_s: float) -> AlignedPair:
    """`mic_hz` is a rate of the microphone that would explain the timing's speed just as well."""
    aligned = replace(aligned, timing=timing, notes=list(aligned.notes), warnings=list(aligned.warnings))
    reference = aligned.reference
    if timing.speed != 1:
        aligned.notes.append(remarks.wrong_reference_rate(reference.rate_hz, timing.speed, mic_hz))
    if timing.edits:
        aligned.notes.append(remarks.skips(timing.edits))
    # The search saw the reference with its shift, so the edits are timed from the shifted start.
    edits = [replace(edit, at_s=max(edit.at_s - reference.shift_s, 0)) for edit in timing.edits]
    aligned.reference = replace(reference, rate_hz=reference.rate_hz * timing.speed, edits=edits)
    _shift_into_reach(aligned, max_delay_s)
    return aligned


def _search(mic: Reading, reference: Reading) -> Timing:
    if reference.channels == 2:
        reference = replace(reference, mix=reference.mix @ SEARCH_MIX)
    try:
        with _whitened(mic) as heard:
            timing = find_timing(
                heard, lambda speed: _whitened(replace(reference, rate_hz=reference.rate_hz * speed))
            )
        if not (timing.cues and timing.cues.is_exact_copy):
            return timing
        if (delay_s := echo_delay_in_reference_s(mic, reference, timing.cues.lag_s)) is None:
            return timing
        return Timing(sent_back_s=timing.cues.lag_s - delay_s, mic_is_mix=True)
    except OSError as error:
        raise RunError(
            f"the search for the echo needs 60 MB of temporary files for each hour of sound: "
            f"{error.strerror}. Set TMPDIR to a folder with room, or give --offset"
        ) from None


def _whitened(reading: Reading) -> Whitened:
    with TrackStream(reading, RATE) as stream:
        in_memory = isinstance(reading.track, ArrayTrack)
        return Whitened(stream.pieces(BLOCK), in_memory)


def _may_be_mix(timing: Timing, max_delay_s: float) -> bool:
    """At the delay of an echo, a copy may also be a very dry loudspeaker, and needs no warning."""
    if not ((cues := timing.cues) and cues.is_exact_copy):
        return False
    is_echo_delay = 0 < cues.lag_s < max_delay_s
    return abs(cues.lag_s) < LAG_PRECISION_S or (cues.is_one_part_of_a_mix and not is_echo_delay)


def _shift_into_reach(aligned: AlignedPair, max_delay_s: float) -> None:
    """Sets the offset, so that the echo lies within the canceller's range and a voice sent back does not."""
    timing, echo = aligned.timing, aligned.timing.echo
    has_options = not isinstance(aligned.pair.mic, ArrayTrack)
    copy_in_reach = timing.sent_back_s is not None and timing.sent_back_s > -SENT_BACK_MARGIN_S
    copy_in_reach &= not aligned.is_second_microphone
    if _may_be_mix(timing, max_delay_s) and aligned.pair.mic != aligned.pair.reference:
        aligned.warnings.append(remarks.EXACT_COPY)
    if timing.mic_is_mix:
        aligned.warnings.append(remarks.MIX_AS_MICROPHONE)
    elif timing.crosstalk:
        aligned.notes.append(remarks.CROSSTALK)
    elif timing.may_be_swapped:
        aligned.warnings.append(remarks.SWAPPED)
    elif timing.sent_back_s is not None:
        aligned.notes.append(remarks.sent_back(timing.sent_back_s))
    if echo is None:
        return
    shortest_s = echo.shortest_s
    if echo.drift is None and (drift_s := WORST_DRIFT * (aligned.duration_s or 0)) >= HARMLESS_DRIFT_S:
        shortest_s -= min(drift_s, max_delay_s / 2)
    if shortest_s >= -LAG_PRECISION_S and echo.longest_s <= 0.9 * max_delay_s and not copy_in_reach:
        return
    aligned.offset_s = round(shortest_s - min(SHIFTED_DELAY_S, max_delay_s / 2), 3)
    starts_in_reach = 0 <= echo.lag_s <= 0.9 * max_delay_s and not copy_in_reach
    aligned.notes.append(remarks.shift(aligned.offset_s, starts_in_reach, has_options))
