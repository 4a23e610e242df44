"""Cancels the echo on the other channels, with the Kalman gains of the lead's main and shadow filters.

P depends only on the reference and on σ², which neighbouring microphones nearly share. So a further channel
costs only its weights:

    e = y − wᵀx        w += g e / (r + ρσ²)        with the lead's g, r and σ²

The lead's weights also blend the errors. Every channel's voice then passes through the same linear
operation, which keeps the relation between the channels that the beamformer learns.
"""

from echocanceller.engine.array.state import BLOCKS, Followers, Selection
from echocanceller.engine.dsp.framing import OVERFLOW_POWER, TINY_POWER
from echocanceller.engine.linear.interface import RELEARN, RESTORE, SAVE
from echocanceller.engine.linear.riccati import Riccati
from echocanceller.engine.linear.subband import Subband, blend, resets_shadow
from echocanceller.jit.kernel import Floats, Spectrum, clear, copy, kernel, multiply
from echocanceller.jit.lanes import (
    LANES,
    Lanes,
    conj,
    is_positive,
    load,
    load_planar,
    maximum,
    power,
    real,
    splat,
    store,
    store_planar,
    total,
)

BLEND, MAIN, SHADOW = range(3)  # The first axis of `Followers.errors`.


@kernel
def _follows(selection: Selection, channel: int) -> bool:
    return channel != selection.now[0].lead and selection.channels[channel].is_distinct


@kernel
def _kalman_gain(followers: Followers, lead: Riccati, block: int) -> Lanes:
    """Leave the lead's g in `followers.gain`, and return 1 / (r + ρσ²).

    The tail's P has been updated since, so r is summed again. That keeps the step from overshooting.
    """
    rows, stride, residual = lead.rows[block], lead.strides[block], splat(0)
    for row in range(0, rows, stride):
        x = load_planar(followers.reference, (row, 0))
        if row < lead.head_rows:
            g = load_planar(lead.gain, (block, row, 0))
        else:
            g = load(lead.variance, (block, row, 0)) * conj(x)
        store_planar(followers.gain, (row, 0), g)
        residual += real(x * g)
    step = load(lead.step, block * LANES)
    noise = maximum(1 / (step + TINY_POWER) - load(lead.residual_power, block * LANES), TINY_POWER)
    return is_positive(step) * is_positive(residual) / (maximum(residual, 0) + lead.forgetting * noise)


@kernel
def _filter(
    followers: Followers,
    selection: Selection,
    lead: Riccati,
    all_weights: Floats,
    block: int,
    mics: Spectrum,
    may_adapt: bool,
    errors: Spectrum,
) -> None:
    first, rows, stride = block * LANES, lead.rows[block], lead.strides[block]
    # In a block that it did not adapt, the lead predicts no residual echo.
    adapts = may_adapt and total(load(lead.residual_power, first)) > 0
    step = _kalman_gain(followers, lead, block) if adapts else splat(0)
    for channel in range(len(mics)):
        if not _follows(selection, channel):
            continue
        weights, error = all_weights[channel, block], load(mics, (channel, first))
        for row in range(0, rows, stride):
            error -= load_planar(weights, (row, 0)) * load_planar(followers.reference, (row, 0))
        if not total(power(error)) < OVERFLOW_POWER:
            clear(weights)
            error = load(mics, (channel, first))
        store(errors, (channel, first), error)
        correction = error * step
        for row in range(0, rows * adapts, stride):
            weight = load_planar(weights, (row, 0)) + load_planar(followers.gain, (row, 0)) * correction
            store_planar(weights, (row, 0), weight)


@kernel
def cancel(
    followers: Followers,
    selection: Selection,
    subband: Subband,
    history: Spectrum,
    mics: Spectrum,
    freezes_main: bool,
    echo_found: bool,
) -> None:
    """Fill `errors` for all but the lead. Call once the lead has adapted to the frame."""
    main, errors = subband.main, followers.errors
    for block in range(BLOCKS):
        first = block * LANES
        for row in range(0, main.rows[block], main.strides[block]):
            store_planar(followers.reference, (row, 0), load(history, (row, first)))
        _filter(
            followers, selection, main, followers.main_weights, block, mics, not freezes_main, errors[MAIN]
        )
        _filter(
            followers, selection, subband.shadow, followers.shadow_weights, block, mics, True, errors[SHADOW]
        )
        for channel in range(len(mics)):
            if not _follows(selection, channel):
                continue
            y = load(mics, (channel, first))
            signals = y, load(errors, (MAIN, channel, first)), load(errors, (SHADOW, channel, first))
            store(errors, (BLEND, channel, first), blend(subband, first, signals) if echo_found else y)


@kernel
def fit_tail(followers: Followers, subband: Subband, fitted_block: int) -> None:
    """Drop what the lead has dropped: rows, and in the block just fitted (or -1) an old room's echo."""
    main = subband.main
    for channel in range(len(followers.main_weights)):
        for block in range(BLOCKS):
            if main.rows[block] < followers.rows[block]:
                clear(followers.main_weights[channel, block, main.rows[block] : followers.rows[block]])
                clear(followers.shadow_weights[channel, block, main.rows[block] :])
        if fitted_block >= 0 and subband.tail.stale_fractions[fitted_block]:
            tail = followers.main_weights[channel, fitted_block, main.head_rows : main.rows[fitted_block]]
            multiply(tail, 1 - subband.tail.stale_fractions[fitted_block])
    copy(main.rows[:BLOCKS], followers.rows)


@kernel
def scale(followers: Followers, subband: Subband, gain: float) -> None:
    """As `subband.scale`."""
    for channel in range(len(followers.main_weights)):
        for block in range(BLOCKS):
            weights = followers.main_weights[channel, block]
            multiply(weights[: subband.main.rows[block]], gain)
            if resets_shadow(gain):
                copy(weights[: subband.shadow.rows[block]], followers.shadow_weights[channel, block])


@kernel
def handle(followers: Followers, subband: Subband, kind: int, shift_taps: int) -> None:
    """As `subband.handle`, and after it."""
    shift = shift_taps * subband.channels
    for channel in range(len(followers.main_weights)):
        for block in range(BLOCKS):
            weights, saved = followers.main_weights[channel, block], followers.saved_weights[channel, block]
            if kind in (RESTORE, RELEARN):
                clear(weights)
                for row in range(max(-shift, 0), min(subband.main.rows[block], len(saved) - shift)):
                    if kind == RESTORE:
                        copy(saved[row + shift], weights[row])
                copy(weights[: subband.shadow.rows[block]], followers.shadow_weights[channel, block])
                clear(saved)
            if kind in (SAVE, RESTORE):
                copy(weights[: max(subband.main.rows[block], followers.saved_rows[block])], saved)
    copy(subband.main.rows[:BLOCKS], followers.saved_rows)


@kernel
def take_weights(followers: Followers, subband: Subband, channel: int) -> None:
    """Give a channel the weights of the lead."""
    copy(subband.main.weights[:BLOCKS], followers.main_weights[channel])
    copy(subband.shadow.weights[:BLOCKS], followers.shadow_weights[channel])
    copy(subband.saved_weights[:BLOCKS], followers.saved_weights[channel])
    copy(subband.main.rows[:BLOCKS], followers.rows)
    copy(subband.saved_rows[:BLOCKS], followers.saved_rows)


@kernel
def give_weights(followers: Followers, subband: Subband, channel: int) -> None:
    """Put the weights of a new lead into the subband filter."""
    copy(followers.main_weights[channel], subband.main.weights)
    copy(followers.shadow_weights[channel], subband.shadow.weights)
    copy(followers.saved_weights[channel], subband.saved_weights)
