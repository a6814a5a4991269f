"""The shape of one synthetic heartbeat, in the ECG and in four chest accelerometers."""

import math
from dataclasses import dataclass

import numpy as np

from pipelines.signals import Floats

BEFORE_R_S = 0.28  # a beat's waves lie between these two distances from its R peak
AFTER_R_S = 0.62
_RESTING_RR_S = 0.75  # at shorter intervals, systole shortens too
_TROUGH_S = 0.015  # from a valve's peak to the trough that follows it


@dataclass(frozen=True, slots=True)
class Heart:
    """Intervals at rest, and the strength of the chest's vibration."""

    pep_ms: float
    lvet_ms: float
    emd_ms: float = 38.0
    q_to_r_ms: float = 32.0
    vibration_g: float = 0.04


# PEP and LVET are the means of the CHAMP study's groups, from the weakest hearts to the healthy.
_GROUPS = {
    "group_1": Heart(145.66, 250.83, emd_ms=68, q_to_r_ms=40, vibration_g=0.025),
    "group_2": Heart(117.76, 251.64, emd_ms=56, q_to_r_ms=36, vibration_g=0.03),
    "group_3": Heart(93.87, 285.42, emd_ms=46, q_to_r_ms=30, vibration_g=0.035),
    "group_4": Heart(73.3, 306.81),
}
PRESETS = {"healthy": _GROUPS["group_4"], "heart_failure": _GROUPS["group_2"], **_GROUPS}


@dataclass(frozen=True, slots=True)
class TrueBeat:
    """Seconds from the first sample."""

    r_s: float
    q_s: float
    s_s: float
    mc_s: float
    ao_s: float
    peak_ejection_s: float
    ac_s: float

    @property
    def pep_ms(self) -> float:
        return 1000 * (self.ao_s - self.q_s)

    @property
    def lvet_ms(self) -> float:
        return 1000 * (self.ac_s - self.ao_s)


def plan_beat(heart: Heart, r_s: float, rr_s: float, breath: float) -> TrueBeat:
    """`breath` runs from -1 to 1, and moves the valve times by a few milliseconds."""
    seconds_per_ms = _shortening(rr_s) / 1000
    q_s = r_s - heart.q_to_r_ms / 1000
    ao_s = q_s + (heart.pep_ms + breath) * seconds_per_ms
    return TrueBeat(
        r_s=r_s,
        q_s=q_s,
        s_s=r_s + heart.q_to_r_ms / 1000,
        mc_s=q_s + heart.emd_ms * seconds_per_ms,
        ao_s=ao_s,
        peak_ejection_s=ao_s + 0.045,
        ac_s=ao_s + (heart.lvet_ms - 3 * breath) * seconds_per_ms,
    )


def ecg_mv(beat: TrueBeat, rr_s: float, times_s: Floats) -> Floats:
    """P, Q, R, S and T, each a Gaussian."""
    half_qrs_s, pace = beat.r_s - beat.q_s, _shortening(rr_s)
    centres_s, widths_s, heights_mv = np.array(
        [
            (beat.r_s - 0.16 * pace, 0.022 * pace, 0.12),
            (beat.q_s, 0.22 * half_qrs_s, -0.13),
            (beat.r_s, 0.28 * half_qrs_s, 1.1),
            (beat.s_s, 0.25 * half_qrs_s, -0.25),
            (beat.r_s + 0.26 * pace, 0.045 * pace, 0.3),
        ]
    ).T
    waves: Floats = np.exp(-0.5 * ((times_s[:, None] - centres_s) / widths_s) ** 2) @ heights_mv
    return waves


def mcg_g(beat: TrueBeat, heart: Heart, times_s: Floats) -> Floats:
    """The mitral, aortic, tricuspid and pulmonary sites. Each valve event is a peak."""
    # Mitral closure, aortic opening, peak ejection, aortic closure: delay and strength at each.
    sites = [
        ((0, 1.0), (0, 0.45), (0, 0.3), (0.004, 0.4)),
        ((0, 0.3), (0, 1.0), (0, 0.6), (0, 0.7)),
        ((0.004, 0.6), (0.004, 0.5), (0.004, 0.3), (0.014, 0.8)),
        ((0.004, 0.25), (0.006, 0.7), (0.006, 0.45), (0.02, 0.6)),
    ]
    columns = []
    for site in sites:
        events_s = (beat.mc_s, beat.ao_s, beat.peak_ejection_s, beat.ac_s)
        mc, ao, ejection, ac = (t + delay for t, (delay, _) in zip(events_s, site, strict=True))
        closing, opening, ejecting, ending = (strength for _, strength in site)
        extremes = [
            (mc - 0.02, 0.0),
            (mc, 0.8 * closing),
            (mc + min(_TROUGH_S, (ao - mc) / 2), -closing),
            *([(ao - _TROUGH_S, -0.2 * opening)] if ao - mc > 3 * _TROUGH_S else []),
            (ao, opening),
            (ao + _TROUGH_S, -opening),
            (ejection, ejecting),
            (ejection + 0.03, -0.4 * ejecting),
            (ejection + 0.06, 0.0),
            (ac - 0.018, 0.0),
            (ac, ending),
            (ac + 0.017, -ending),
            (ac + 0.04, 0.35 * ending),
            (ac + 0.07, 0.0),
        ]
        columns.append(_through(extremes, times_s))
    return heart.vibration_g * np.column_stack(columns)


def _shortening(rr_s: float) -> float:
    return min(1.0, math.sqrt(rr_s / _RESTING_RR_S))


def _through(extremes: list[tuple[float, float]], times_s: Floats) -> Floats:
    """Half cosines from each extreme to the next, so that the peaks lie exactly where stated."""
    at_s, heights = np.array(extremes).T
    order = np.arange(len(extremes))
    part, whole = np.modf(np.interp(times_s, np.maximum.accumulate(at_s), order))
    curve: Floats = np.interp(whole + (1 - np.cos(np.pi * part)) / 2, order, heights)
    return curve
