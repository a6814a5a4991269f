"""What is known about the person who wears a device."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

USUAL_HEIGHT_CM = {"female": 163.0, "male": 176.0, None: 170.0}


class Wearer(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    age: int | None = Field(default=None, ge=1, le=120)
    sex: Literal["female", "male"] | None = None
    height_cm: float | None = Field(default=None, ge=50, le=250)
    weight_kg: float | None = Field(default=None, ge=10, le=400)
    max_heart_rate_bpm: float | None = Field(default=None, ge=60, le=240)

    @property
    def maximal_bpm(self) -> float | None:
        """As set, or from age by Tanaka's line, which fits old people better than 220 - age."""
        if self.max_heart_rate_bpm is not None:
            return self.max_heart_rate_bpm
        return None if self.age is None else 208 - 0.7 * self.age

    @property
    def likely_height_cm(self) -> float:
        return self.height_cm or USUAL_HEIGHT_CM[self.sex]
