"""Losses as the timestamps show them, against those that were put in."""

import base64
import json

import numpy as np
import pytest
import soxr

from echocanceller.integrations.packet_loss import RtpLoss, TwilioLoss

SENT = [index for index in range(100) if index not in (10, 31, 32, 34, 77)]


def media(index, **fields):
    fields = {"timestamp": str(5 + 20 * index), "payload": base64.b64encode(bytes(160)).decode()} | fields
    return json.dumps({"event": "media", "media": fields})


@pytest.mark.parametrize("rate", [8000, 48000])
def test_rtp_at_either_rate(rate):
    loss = RtpLoss()
    losses_s = {index: loss.loss_before(12345 + index * rate // 50, 0.02) for index in SENT}
    assert {index: s for index, s in losses_s.items() if s} == {11: 0.02, 33: 0.04, 35: 0.02, 78: 0.02}
    assert loss.loss_before(0, 0.02) is None


@pytest.mark.parametrize("rate", [8000, 16000])
@pytest.mark.parametrize("jitter_ms", [0, 2])
def test_twilios_losses_keep_their_place_behind_a_resampler(rate, jitter_ms):
    loss, resampler, random = (
        TwilioLoss(),
        soxr.ResampleStream(8000, rate, 1, quality="VHQ"),
        np.random.default_rng(0),
    )
    found, position = [], 0
    for index in SENT:
        timestamp = 5 + 20 * index + random.integers(-jitter_ms, jitter_ms + 1)
        loss.receive(media(index, timestamp=str(timestamp)), now_s=0.02 * index)
        if samples := len(resampler.resample_chunk(np.zeros(160, np.float32))):
            for lost_s, count in loss.split(samples, rate):
                found += [(position * 50 / rate, lost_s)] if lost_s else []
                position += count
    assert found == [(10, 0.02), (30, 0.04), (31, 0.02), (73, 0.02)]


def test_what_a_resampler_drops_after_a_pause_is_lost_too():
    loss = TwilioLoss()
    for index in range(5):
        loss.receive(media(index), now_s=0.02 * index)
    list(loss.split(320, 16000))
    loss.receive(media(55), now_s=1.1)
    assert list(loss.split(320, 16000)) == [(pytest.approx(1.08), 320)]


def test_other_messages_and_missing_timestamps_tell_nothing():
    loss = TwilioLoss()
    for message in ["{", b"\xff", "[]", '{"event": "stop"}', '{"media": 1}', media(0, payload=None)]:
        loss.receive(message, now_s=0)
    for index, timestamp in enumerate([None, "soon", "-5"]):
        loss.receive(media(index, timestamp=timestamp), now_s=0.02 * index)
        assert list(loss.split(160, 8000)) == [(None, 160)]
