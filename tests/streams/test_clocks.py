"""Buffers between devices whose rates and clocks differ, in simulated time."""

import numpy as np
import pytest

from echocanceller.live.inbox import Inbox
from echocanceller.streams.alignment import Aligner
from echocanceller.streams.buffers import Capture, Playback
from echocanceller.streams.play_queue import PlayQueue
from echocanceller.streams.relay import Relay
from echocanceller.streams.resampling_reader import ResamplingReader
from echocanceller.streams.ring import Ring
from tests.listening import level_db

# A low rate and long blocks make an hour quick.
RATE, PERIOD_S = 1000, 0.04
FRAMES = round(RATE * PERIOD_S)


def move(buffer, frames, now_s=0.0, glitch=False):
    block = np.zeros(frames, np.float32)
    buffer.move(block.data.cast("B"), now_s, glitch)
    return block


def tone(pitch_hz, rate, frames):
    return np.sin(2 * np.pi * pitch_hz * np.arange(frames) / rate).astype(np.float32)


@pytest.mark.parametrize(("rate_in", "rate_out"), [(44100, 48000), (48000, 16000), (8000, 48000)])
def test_a_reader_converts_the_rate_without_delay_or_distortion(rate_in, rate_out):
    reader = ResamplingReader(Ring(rate_in, 1, 0.1), rate_out)
    out = []
    for block in np.array_split(tone(3000, rate_in, rate_in // 2), 37):
        reader.ring.write(block)
        out.append(reader.read(reader.available())[:, 0])
    out = np.concatenate(out)
    assert level_db((out - tone(3000, rate_out, len(out)))[500:]) < -75


def test_a_reader_keeps_out_what_would_alias():
    reader = ResamplingReader(Ring(48000, 1, 1), 16000)
    reader.ring.write(tone(8500, 48000, 24000))
    assert level_db(reader.read(reader.available())[500:]) < -80


@pytest.mark.parametrize(("drift_ppm", "minutes"), [(300, 60), (-300, 5)])
def test_a_relay_holds_its_level(drift_ppm, minutes):
    source, output = Ring(RATE, 1, 4), Playback(RATE, 1)
    relay, levels_s = Relay(source, output, slack_s=0.1), []
    for step in range(round(60 * minutes / PERIOD_S)):
        source.write(np.zeros(round(step * FRAMES * (1 + drift_ppm / 1e6)) - source.written, np.float32))
        relay.pump(step * PERIOD_S)
        move(output, FRAMES)
        levels_s.append(relay.latency_s)
    assert output.underruns == 0
    assert np.abs(np.array(levels_s[1500:]) - 0.1).max() < 0.01


def test_a_relay_sheds_what_piled_up_while_its_output_stalled():
    source, output = Ring(RATE, 1, 4), Playback(RATE, 1)
    relay = Relay(source, output, slack_s=0.1)
    for step in range(100):
        source.write(np.zeros(FRAMES, np.float32))
        relay.pump(step * PERIOD_S)
        if not 50 <= step < 58:
            move(output, FRAMES)
    assert relay.latency_s == pytest.approx(0.1, abs=0.02)


def alignment_errors_s(minutes, drift_ppm=0, loss_s=0, reported=False, beat_s=1e9):
    """For each block, how far apart the two readers are in true time. `loss_s` is lost half way."""
    random, steps = np.random.default_rng(0), round(60 * minutes / PERIOD_S)
    mic, reference = Capture(RATE, 1), Capture(RATE, 1)
    readers = ResamplingReader(mic.ring, RATE), ResamplingReader(reference.ring, RATE)
    aligner = Aligner(readers[0], mic.clock, readers[1], reference.clock, lead_s=0)
    true_rate, lost_s, errors_s = RATE * (1 + drift_ppm / 1e6), 0, []
    for step in range(1, steps):
        now_s, losing = step * PERIOD_S, step == steps // 2
        lost_s += loss_s * losing
        late_s = random.exponential(0.002, 2)
        move(mic, FRAMES, now_s + late_s[0] + 0.02 * (now_s / beat_s % 1))
        if (frames := int((now_s - lost_s) * true_rate) - reference.ring.written) > 0 or losing:
            done_s = max((reference.ring.written + frames) / true_rate + lost_s, now_s * losing)
            move(reference, max(frames, 0), done_s + late_s[1], losing and reported)
        aligner.update(now_s + 0.02)
        if aligner.started:
            readers[0].position += FRAMES
            readers[1].position += FRAMES * (1 + readers[1].trim)
            errors_s.append(readers[1].position / true_rate + lost_s - readers[0].position / RATE)
    return np.array(errors_s)


@pytest.mark.parametrize("beat_s", [11, 30, 100])
def test_streams_on_one_clock_are_never_moved_though_a_servers_period_beats_against_ours(beat_s):
    assert np.ptp(alignment_errors_s(4, beat_s=beat_s)) < 1e-9


@pytest.mark.parametrize(("drift_ppm", "minutes"), [(150, 60), (-300, 20)])
def test_the_reference_follows_a_drifting_clock_without_a_jump(drift_ppm, minutes):
    errors_s = alignment_errors_s(minutes, drift_ppm)
    assert np.abs(errors_s).max() < 0.06
    assert abs(errors_s[-1]) < 0.02
    assert np.abs(np.diff(errors_s)).max() < 0.0001


@pytest.mark.parametrize(("loss_s", "reported"), [(0.01, True), (0.3, True), (0.3, False)])
def test_lost_samples_do_not_lose_the_alignment(loss_s, reported):
    errors_s = alignment_errors_s(0.5, loss_s=loss_s, reported=reported)
    assert np.abs(errors_s[len(errors_s) // 2 + 40 :] - errors_s[0]).max() < 0.002


def test_chunks_play_without_a_gap_and_stop_within_a_block():
    to_play, output = PlayQueue(1), Playback(48000, 1)
    for chunk in np.split(tone(440, 24000, 48000), [1, 2, 700, 701, 5000]):
        to_play.put(chunk[:, None], 24000)

    def play(blocks):
        return np.concatenate([(to_play.pump(output), move(output, 480))[1] for _ in range(blocks)])

    played = play(50)
    assert level_db((played - tone(440, 48000, len(played)))[200:]) < -70
    to_play.clear()
    ending = play(3)
    assert np.abs(np.diff(np.append(played[-1], ending))).max() < 0.07
    assert not ending[480:].any()


def test_a_full_inbox_drops_its_oldest_blocks():
    inbox = Inbox(3)
    for number in range(5):
        inbox.put(np.array([number]))
    assert [inbox.get(0)[0] for _ in range(3)] == [2, 3, 4]
    assert inbox.dropped_blocks == 2
    with pytest.raises(TimeoutError):
        inbox.get(0)
