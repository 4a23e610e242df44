"""How large a buffer should be, given the dropouts that it has had."""

import math

_GROWTH_RATIO = 1.5  # At each dropout.
_GROWTH_STEP_S = 0.005  # Added to that, so that a small buffer grows quickly too.
_LARGEST_S = 0.25  # Beyond this the latency would spoil a conversation.
_ONE_DROPOUT_S = 0.4  # Underruns this close together have one cause.
_SHRINK_RATIO = 0.75  # After each calm spell.
_FIRST_CALM_S = 10.0  # How long such a spell is at first.
_LONGEST_CALM_S = 320.0  # And after five doublings.
_LEAST_DEVICE_BUFFER_S = 0.02  # Two blocks.
_RECURRING_S = 30.0  # A second xrun within this time shows that the device's own buffer is too small.


class BufferSize:
    """Starts at `least_s`, grows at each dropout, and shrinks a step after each calm spell.

    A dropout soon after shrinking doubles the calm that is needed, so that a load which lasts is not probed
    again and again at the listener's cost.
    """

    def __init__(self, least_s: float) -> None:
        self.least_s = self.size_s = least_s
        self._calm_s = _FIRST_CALM_S
        self._changed_s: float | None = None
        self._has_shrunk = False

    @property
    def grown_s(self) -> float:
        """The size after one more dropout."""
        return min(_GROWTH_RATIO * self.size_s + _GROWTH_STEP_S, max(_LARGEST_S, self.least_s))

    def update(self, time_s: float, dropped_out: bool) -> None:
        since_s = _LONGEST_CALM_S if self._changed_s is None else time_s - self._changed_s
        if dropped_out and (self._has_shrunk or since_s > _ONE_DROPOUT_S):
            if since_s >= _LONGEST_CALM_S:
                self._calm_s = _FIRST_CALM_S
            elif self._has_shrunk and since_s < 2 * self._calm_s:
                self._calm_s = min(2 * self._calm_s, _LONGEST_CALM_S)
            self.size_s, self._changed_s, self._has_shrunk = self.grown_s, time_s, False
        elif self.size_s > self.least_s and since_s >= self._calm_s:
            self.size_s = max(_SHRINK_RATIO * self.size_s, self.least_s)
            self._changed_s, self._has_shrunk = time_s, True


class DeviceBuffer:
    """The latency asked of PortAudio. Changing it means reopening the streams, so it never shrinks."""

    def __init__(self, least_s: float) -> None:
        self.size_s = max(least_s, _LEAST_DEVICE_BUFFER_S)
        self._glitches = 0
        self._glitched_s = -math.inf

    def grow_if_needed(self, time_s: float, glitches: int) -> bool:
        """`glitches` counts the xruns of the open streams. One alone is not worth the gap of reopening."""
        glitched, self._glitches = glitches > self._glitches, glitches
        since_s = time_s - self._glitched_s
        if not glitched or since_s < _ONE_DROPOUT_S:
            return False
        if since_s > _RECURRING_S or 2 * self.size_s > _LARGEST_S:
            self._glitched_s = time_s
            return False
        self.size_s, self._glitches, self._glitched_s = 2 * self.size_s, 0, -math.inf
        return True
