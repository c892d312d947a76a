"""The shape of a meter's forecast, as one value. Importing this does not load the compiler."""

from dataclasses import dataclass
from functools import cached_property

from models.inputs import input_named
from models.periods import HORIZON

# Every forecast has these. Screening and tomorrow's peak use them too.
STANDARD_QUANTILES = (0.05, 0.10, 0.90, 0.95)
# The columns of the point forecast and of the expected load. The quantiles' lie between them.
FORECAST, MEAN = 0, -1
# In minutes. The models are hourly whatever it is, and `models.subhourly` makes intervals from their hours.
RESOLUTIONS = (60, 30, 15, 5)
# The days after today that `models.extended` can forecast.
MOST_DAYS = 14


@dataclass(frozen=True)
class ForecastSpec:
    """How far a forecast goes, in what steps, with which quantiles, and from which inputs.

    The timeline, the blend, the intervals and the stored state all take their sizes from it.

    >>> ForecastSpec(horizon_hours=168, quantiles=(0.01, *STANDARD_QUANTILES, 0.975)).columns
    ('forecast', 'p01', 'p05', 'p10', 'p90', 'p95', 'p97.5', 'mean')
    """

    horizon_hours: int = HORIZON
    resolution_minutes: int = 60
    # Probabilities, in rising order.
    quantiles: tuple[float, ...] = STANDARD_QUANTILES
    # Names from `INPUTS`, and of the user's own inputs.
    inputs: tuple[str, ...] = ("temperature",)

    def __post_init__(self) -> None:
        if self.horizon_hours < HORIZON:
            raise ValueError(f"the horizon must be at least {HORIZON} hours, not {self.horizon_hours}")
        if self.resolution_minutes not in RESOLUTIONS:
            raise ValueError(f"the resolution is one of {RESOLUTIONS} minutes, not {self.resolution_minutes}")
        if list(self.quantiles) != sorted({level for level in self.quantiles if 0 < level < 1}):
            raise ValueError(f"the quantiles must rise, and lie between 0 and 1, unlike {self.quantiles}")
        if not set(STANDARD_QUANTILES) <= set(self.quantiles):
            raise ValueError(f"the quantiles must include {STANDARD_QUANTILES}")
        for name in self.inputs:
            input_named(name)

    @property
    def intervals_per_hour(self) -> int:
        return 60 // self.resolution_minutes

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The label of each value in a forecast's row."""
        return "forecast", *(label_of(level) for level in self.quantiles), "mean"


def label_of(level: float) -> str:
    """The name of a quantile's column."""
    percent = 100 * level
    return f"p0{percent:g}" if level < 0.1 else f"p{percent:g}"


def level_of(label: str) -> float:
    """The inverse of `label_of`."""
    return round(float(label[1:]) / 100, 6)


DEFAULT_SPEC = ForecastSpec()
# The columns that every forecast has, and that files and reports show.
COLUMNS = DEFAULT_SPEC.columns
# In a table these come first, and `mean` after whatever else release 0.1 had there, so that no column changes place.
LEADING_COLUMNS = COLUMNS[:MEAN]
