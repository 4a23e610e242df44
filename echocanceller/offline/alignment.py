"""Looks a pair over before it is cancelled: at what rate to run, and how far to shift the reference."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from echocanceller.config.settings import Config
from echocanceller.errors import InputError
from echocanceller.files.reading import SoundReader
from echocanceller.offline.offset import Match, find_echo
from echocanceller.offline.pairs import Pair
from echocanceller.offline.streams import TrackStream
from echocanceller.rates import ENGINE_RATES

MIN_SEARCHED_S = 0.5
SHIFTED_DELAY_S = 0.05
WORST_DRIFT = 200e-6
HARMLESS_DRIFT_S = 0.015
SWAPPED_TAIL_DB = -0.5
SURELY_SWAPPED_TAIL_DB = -2.0


@dataclass
class AlignedPair:
    pair: Pair
    sample_rate: int
    """At which the canceller runs."""
    mic_rate: int
    mic_subtype: str
    duration_s: float | None
    reference_channels: int
    offset_s: float = 0.0
    """How much later the reference is taken to begin than the microphone."""
    match: Match | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    mic_frames: int = 0
    """Known once `blocks` has run out."""

    def share_done(self, time_s: float) -> float:
        return time_s / self.duration_s if self.duration_s else 0

    def blocks(self, step_s: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Equal lengths of microphone and reference, until the microphone ends."""
        rate = self.sample_rate
        with (
            TrackStream(self.pair.mic, rate) as mic,
            TrackStream(self.pair.reference, rate, self.reference_channels, self.offset_s) as reference,
        ):
            while len(block := mic.take(round(step_s * rate))):
                yield block, reference.take_padded(len(block))
        if mic.reader.frames_read * rate < mic.reader.sample_rate:
            raise InputError(f"{self.pair.mic.path}: is too short to hold one sample at {rate} Hz")
        self.mic_frames = mic.reader.frames_read
        self.warnings = list(dict.fromkeys(self.warnings + mic.reader.warnings + reference.reader.warnings))


def align(pair: Pair, config: Config, offset_s: float | None = None) -> AlignedPair:
    """Searches for the offset unless it is given, the delay is fixed, or `live` recorded the pair."""
    with SoundReader(pair.mic.path) as mic:
        rate = ENGINE_RATES.nearest(mic.sample_rate)
    with TrackStream(pair.reference, rate, max_channels=2) as stream:
        reference = stream.reader
    aligned = AlignedPair(pair, rate, mic.sample_rate, mic.subtype, _duration_s(mic), stream.channels)

    if pair.mic == pair.reference:
        aligned.warnings.append("The microphone and the reference are the same file, so all of it is echo")
    if mic.channels > 1 and pair.mic.channels is None:
        aligned.notes.append(f"The microphone's {mic.channels} channels are mixed; --mic-channel picks one")
    if rate != mic.sample_rate:
        aligned.notes.append(f"Cancelling at {rate} Hz, the nearest supported rate to {mic.sample_rate} Hz")

    too_short = aligned.duration_s is not None and aligned.duration_s < MIN_SEARCHED_S
    if offset_s is not None:
        aligned.offset_s = offset_s
    elif pair.session is None and config.delay.fixed_ms is None and not too_short:
        aligned.match = find_echo(pair)
        if aligned.match:
            _shift_to_match(aligned, aligned.match, config.delay.max_ms / 1000)

    mic_s, reference_s = aligned.duration_s, _duration_s(reference)
    if mic_s and reference_s and (missing_s := mic_s - reference_s - aligned.offset_s) > 1:
        aligned.notes.append(f"The reference ends {missing_s:.1f} s early; the rest of it counts as silence")
    return aligned


def _shift_to_match(aligned: AlignedPair, match: Match, max_delay_s: float) -> None:
    # An echo just ahead of its source is what swapped files look like, so it takes less evidence there.
    swapped = match.tail_db < (SWAPPED_TAIL_DB if -1 < match.lag_s < 0 else SURELY_SWAPPED_TAIL_DB)
    if swapped:
        aligned.warnings.append(
            "The inputs look swapped: the reference holds an echo of the microphone. "
            "The microphone comes first, then what the loudspeaker played"
        )
    # Two recorders have two clocks. Leave room for the delay to shrink over the whole recording.
    drift_s = WORST_DRIFT * (aligned.duration_s or 0)
    delay_s = min(SHIFTED_DELAY_S + drift_s, max_delay_s / 2)
    in_reach = 0 <= match.lag_s <= 0.9 * max_delay_s
    if in_reach and (drift_s < HARMLESS_DRIFT_S or match.lag_s >= delay_s):
        return
    aligned.offset_s = round(match.lag_s - delay_s, 3)
    if in_reach:
        aligned.notes.append(f"Left room for the clocks to drift apart, with --offset {aligned.offset_s:g}")
    elif not swapped:
        order, way = ("after", "before") if match.lag_s > 0 else ("before", "after")
        doubt = ", or the files are swapped" if -1 < match.lag_s < 0 and match.tail_db < 0.5 else ""
        aligned.notes.append(
            f"The echo comes {abs(match.lag_s):.2f} s {order} the reference, so the microphone's recorder "
            f"started {way} the other{doubt}. Lined up with --offset {aligned.offset_s:g}"
        )


def _duration_s(reader: SoundReader) -> float | None:
    return reader.frames / reader.sample_rate if reader.frames else None
