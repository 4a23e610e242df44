"""Buffers between devices whose rates and clocks differ, in simulated time."""

import numpy as np
import pytest

from echocanceller.audio.buffers import device_buffers
from echocanceller.audio.buffers.clock_bridge import create_bridge, forward
from echocanceller.audio.buffers.device_buffers import create_capture, create_playback
from echocanceller.audio.buffers.level_control import BufferSize, DeviceBuffer, LevelControl
from echocanceller.audio.buffers.resampling_reader import create_reader
from echocanceller.audio.buffers.ring import create_ring
from echocanceller.audio.graph.pairing import create_pairing, read_pair
from echocanceller.audio.graph.reference_sync import ReferenceSync
from echocanceller.jit.kernel import entry_point
from tests.listening import level_db

# A low rate and long blocks make an hour quick.
RATE, PERIOD_S = 1000, 0.04
FRAMES = round(RATE * PERIOD_S)


@entry_point
def _play(output, block, time_s):
    device_buffers.take_when_asked(output, block, time_s, False)


@entry_point
def _record(capture, block, time_s, glitch):
    device_buffers.record(capture, block, time_s, glitch)


@entry_point
def _forward(bridge):
    forward(bridge)


@entry_point
def _read_pair(pairing, mic, reference):
    return read_pair(pairing, mic, reference)


def silence(frames):
    return np.zeros((frames, 1), np.float32)


def take(output, frames, time_s=0.0):
    _play(output, block := silence(frames), time_s)
    return block[:, 0]


def tone(pitch_hz, rate, frames):
    return np.sin(2 * np.pi * pitch_hz * np.arange(frames) / rate).astype(np.float32)


@pytest.mark.parametrize(("rate_in", "rate_out"), [(44100, 48000), (48000, 16000), (8000, 48000)])
def test_a_reader_converts_the_rate_without_delay_or_distortion(rate_in, rate_out):
    reader = create_reader(create_ring(rate_in, 1, 0.1), rate_out)
    out = []
    for block in np.array_split(tone(3000, rate_in, rate_in // 2), 37):
        reader.ring.write(block)
        out.append(reader.read_available()[:, 0])
    out = np.concatenate(out)
    assert level_db((out - tone(3000, rate_out, len(out)))[500:]) < -75


def test_a_reader_keeps_out_what_would_alias():
    reader = create_reader(create_ring(48000, 1, 1), 16000)
    reader.ring.write(tone(8500, 48000, 24000))
    assert level_db(reader.read_available()[500:]) < -80


def bridge_levels_s(seconds, least_s, drift_ppm=0, source_stalls=(), output_stalls=()):
    """What waits to be played after each block, and the underruns. A stall is (from, to) in seconds."""
    source, output = create_ring(RATE, 1, 4), create_playback(RATE, 1)
    bridge, levels_s = create_bridge(source, output), []
    control = LevelControl(output, bridge, BufferSize(least_s), PERIOD_S)
    for step in range(round(seconds / PERIOD_S)):
        time_s = step * PERIOD_S
        if not any(start_s <= time_s < end_s for start_s, end_s in source_stalls):
            source.write(silence(round(step * FRAMES * (1 + drift_ppm / 1e6)) - source.written))
            _forward(bridge)
        if not any(start_s <= time_s < end_s for start_s, end_s in output_stalls):
            take(output, FRAMES, time_s)
        if step % 3 == 0:
            control.update(time_s)
        levels_s.append(output.queued_frames / RATE)
    return np.array(levels_s), control.underruns


@pytest.mark.parametrize(("drift_ppm", "minutes"), [(300, 20), (-300, 5)])
def test_a_bridge_holds_its_level(drift_ppm, minutes):
    levels_s, underruns = bridge_levels_s(60 * minutes, 0.1, drift_ppm)
    assert underruns == 0
    assert np.abs(levels_s[1500:] - 0.1).max() < 0.01


def test_a_bridge_sheds_what_piled_up_while_its_output_stalled():
    levels_s, _ = bridge_levels_s(5, 0.1, output_stalls=[(2, 2.32)])
    assert levels_s[-1] == pytest.approx(0.1, abs=0.02)


def test_a_buffer_grows_until_it_rides_out_the_stalls_and_shrinks_once_they_end():
    stalls = [(start_s, start_s + 0.11) for start_s in range(2, 30, 2)]
    levels_s, underruns = bridge_levels_s(140, 0.05, source_stalls=stalls)
    assert 1 <= underruns <= 4 < len(stalls)
    assert levels_s[round(29 / PERIOD_S)] > 0.11
    assert levels_s[-1] == pytest.approx(0.05, abs=0.005)


def test_a_buffer_that_drops_out_after_shrinking_waits_longer_before_it_tries_again():
    size, dropouts_s = BufferSize(0.01), []
    for time_s in range(1200):
        if dropped_out := size.size_s < 0.03:
            dropouts_s.append(time_s)
        size.update(time_s, dropped_out)
    assert np.diff(dropouts_s)[-1] > 300


def test_a_devices_own_buffer_grows_for_recurring_xruns_and_not_for_one():
    buffer = DeviceBuffer(0.02)
    xruns = [(0, 1), (0.1, 2), (100, 3), (105, 4)]
    assert [buffer.grow_if_needed(time_s, count) for time_s, count in xruns] == [False, False, False, True]
    assert buffer.size_s == 0.04


def alignment_errors_s(minutes, drift_ppm=0, loss_s=0, reported=False, beat_s=1e9):
    """For each block, how far apart the two readers are in true time. `loss_s` is lost half way."""
    random, steps = np.random.default_rng(0), round(60 * minutes / PERIOD_S)
    mic, reference = create_capture(RATE, 1), create_capture(RATE, 1)
    pairing = create_pairing(mic.ring, [0], reference.ring, RATE, patience_s=0)
    sync = ReferenceSync(pairing, mic.clock, reference.clock, lead_s=0)
    true_rate, lost_s, errors_s = RATE * (1 + drift_ppm / 1e6), 0, []
    for step in range(1, steps):
        time_s, losing = step * PERIOD_S, step == steps // 2
        lost_s += loss_s * losing
        late_s = random.exponential(0.002, 2)
        _record(mic, silence(FRAMES), time_s + late_s[0] + 0.02 * (time_s / beat_s % 1), False)
        if (frames := int((time_s - lost_s) * true_rate) - reference.ring.written) > 0 or losing:
            done_s = max((reference.ring.written + frames) / true_rate + lost_s, time_s * losing)
            _record(reference, silence(max(frames, 0)), done_s + late_s[1], losing and reported)
        _read_pair(pairing, silence(FRAMES), silence(FRAMES))
        sync.update(time_s + 0.02)
        if sync.started:
            position, shift, _ = pairing.reference.now.item()
            errors_s.append((position + shift) / true_rate + lost_s - pairing.mic.now["position"][0] / RATE)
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
