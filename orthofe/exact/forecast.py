"""Saying beforehand that a conditional fit will be slow."""

from orthofe.errors import warn

SLOW_SECONDS = 50.0


class Forecast:
    """The expected time of one fit on one core, with a few regressors, added up over its parts."""

    def __init__(self) -> None:
        self.seconds, self._said = 0.0, False

    def add(self, seconds: float, what: str) -> None:
        """Count more work, or revise earlier work, and warn once if the whole is slow."""
        self.seconds += seconds
        if self.seconds > SLOW_SECONDS and not self._said:
            self._said = True
            warn(
                f'order="full" may take {max(1, round(self.seconds / 60))} minutes or more here, '
                f"to go through {what}. order=2 is much faster."
            )
