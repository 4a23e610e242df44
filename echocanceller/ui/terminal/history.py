"""What the dashboard's graphs show: the stats over time, the changes of settings, and the spectra."""

from collections import deque
from dataclasses import dataclass, field
from statistics import fmean

from echocanceller.config.schema import Values, values_of
from echocanceller.config.settings import Config
from echocanceller.engine.snapshot import Spectra
from echocanceller.engine.stats import Stats

# The stretch of audio that one column of a graph stands for.
COLUMN_S = 0.5
# Enough for the widest terminal.
_MOST_COLUMNS = 600


@dataclass(frozen=True)
class Column:
    """What the readings in one stretch come to. None is a gap in the graph."""

    erle_db: float | None = None
    """The last that was measured, and not merely held."""
    filter_erle_db: float | None = None
    near_probability: float | None = None
    """The highest, so that the column passes the threshold if any reading did."""
    near_threshold: float | None = None
    adaptation: float | None = None
    """The mean."""
    residual_echo_dbfs: float | None = None
    """The highest."""
    changes: Values = field(default_factory=dict)
    """The settings that were changed in this stretch."""


@dataclass(frozen=True, eq=False)
class Trend:
    """All that the graphs show. There is a new one for each column, and each is laid out once."""

    stats: Stats
    columns: tuple[Column, ...] = ()
    """Oldest first."""
    spectra: tuple[Spectra, ...] = ()
    """One for each reading of the newest column."""


class History:
    """Its time is the audio's, so the graphs stand still while the canceller rests."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._columns: deque[Column] = deque(maxlen=_MOST_COLUMNS)
        self._trend: Trend | None = None
        # Of the column that is being gathered.
        self._number = 0
        self._readings: list[tuple[Stats, Spectra]] = []
        self._changes: Values = {}

    def add(self, stats: Stats, config: Config, spectra: Spectra) -> Trend:
        number = int(stats.time_s / COLUMN_S)
        if self._trend is None:
            self._trend, self._number = Trend(stats), number
        elif number != self._number:
            self._trend, self._number = self._finish_column(stats, number - self._number - 1), number
        if not self._readings or stats.time_s != self._readings[-1][0].time_s:
            self._readings.append((stats, spectra))
        if config is not self._config:
            before, self._config = values_of(self._config), config
            self._changes |= {key: value for key, value in values_of(config).items() if value != before[key]}
        return self._trend

    def _finish_column(self, newest: Stats, skipped_columns: int) -> Trend:
        readings, spectra = zip(*self._readings, strict=True)
        measured = next((stats for stats in reversed(readings) if stats.erle_is_current), None)
        self._columns.append(
            Column(
                erle_db=measured.erle_db if measured else None,
                filter_erle_db=measured.filter_erle_db if measured else None,
                near_probability=max(stats.near_probability for stats in readings),
                near_threshold=self._config.double_talk.threshold,
                adaptation=fmean(stats.adaptation for stats in readings),
                residual_echo_dbfs=max(stats.residual_echo_dbfs for stats in readings),
                changes=self._changes,
            )
        )
        self._columns.extend([Column()] * min(skipped_columns, _MOST_COLUMNS))
        self._readings, self._changes = [], {}
        return Trend(newest, tuple(self._columns), spectra)
