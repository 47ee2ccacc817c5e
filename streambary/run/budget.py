"""How a call's `max_time` is shared among steps, the last certification and the closing writes."""

from __future__ import annotations

import math
from dataclasses import dataclass

# The promise: a call returns this many seconds past `max_time` at most, or this share of it if that is more.
OVERRUN, OVERRUN_SHARE = 2.0, 0.1
# Kept back for what is not timed: building the result, and sharing the GIL with abandoned work meanwhile.
MARGIN = 0.8
# Certifications of one run differ by about this factor.
CAUTION = 1.3
# A trial certification begins at this share of the time, so that one of over half the time still ends.
TRIAL_SHARE = 0.4
# Until one is timed, a run with no useful answer keeps back this share of its time for it.
UNTIMED_SHARE = 0.5


@dataclass
class Budget:
    """Moments are those of `time.monotonic`. `step`, `certification` and `closing` are expected seconds."""

    began: float
    max_time: float
    step: float = 0.0
    certification: float | None = None
    closing: float = 0.0

    @property
    def limited(self) -> bool:
        return self.max_time < math.inf

    @property
    def allowance(self) -> float:
        """The seconds for all but the closing writes."""
        return self.max_time + max(OVERRUN, OVERRUN_SHARE * self.max_time) - MARGIN - self.closing

    @property
    def end(self) -> float:
        """When any work is abandoned."""
        return self.began + self.allowance

    def steps_end(self, answered: bool) -> float:
        """When a step is abandoned, so that earlier ones can still be certified."""
        if self.certification is not None:
            return self.end - CAUTION * self.certification
        return self.end if answered else self.began + (1 - UNTIMED_SHARE) * self.allowance

    def spent(self, now: float) -> bool:
        """Whether it is too late to begin another step."""
        return now >= self.began + self.max_time or now + self.step >= self.steps_end(answered=True)

    def wants_trial(self, now: float) -> bool:
        """Also if the next step would otherwise put it off too long."""
        return self.certification is None and now + self.step >= self.began + TRIAL_SHARE * self.allowance
