"""Which loudspeaker each channel of a file is meant for, by FFmpeg's names: FL is front left, and so on."""

Speakers = tuple[str, ...]

# The bits of WAVE_FORMAT_EXTENSIBLE's channel mask, from the lowest.
_MASK_ORDER = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR"
# FLAC's orders (RFC 9639), which a WAV file without a mask usually follows too.
_USUAL_ORDERS = {
    3: "FL FR FC",
    4: "FL FR BL BR",
    5: "FL FR FC BL BR",
    6: "FL FR FC LFE BL BR",
    7: "FL FR FC LFE BC SL SR",
    8: "FL FR FC LFE BL BR SL SR",
}
# Of Vorbis and Opus (RFC 7845).
_OGG_ORDERS = {
    3: "FL FC FR",
    4: "FL FR BL BR",
    5: "FL FC FR BL BR",
    6: "FL FC FR BL BR LFE",
    7: "FL FC FR SL SR BC LFE",
    8: "FL FC FR SL SR BL BR LFE",
}


def usual_speakers(channels: int) -> Speakers:
    """Empty for a count that has no surround layout."""
    return tuple(_USUAL_ORDERS.get(channels, "").split())


def ogg_speakers(channels: int) -> Speakers:
    return tuple(_OGG_ORDERS.get(channels, "").split())


def masked_speakers(mask: int, channels: int) -> Speakers:
    """Empty unless the mask names every channel."""
    speakers = tuple(name for bit, name in enumerate(_MASK_ORDER.split()) if mask >> bit & 1)
    return speakers if len(speakers) == channels else ()
