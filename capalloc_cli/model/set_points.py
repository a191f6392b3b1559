"""What a plan saves once the luck of the regulators' dead bands is taken out."""

from dataclasses import dataclass

NOTABLE_SHARE = 0.03


@dataclass(frozen=True)
class SetPointSaving:
    """Both are present values on the study's levels, net of the banks."""

    at_set_points: float
    with_controls: float  # with the taps where OpenDSS's own controls leave them

    @property
    def differs_much(self) -> bool:
        larger = max(abs(self.at_set_points), abs(self.with_controls))
        return abs(self.at_set_points - self.with_controls) > NOTABLE_SHARE * larger
