"""Follows the rate of breathing through signs that are sampled once a beat.

Each sign's short-time spectrum is taken at the beats' own times, so an ectopic beat, a gap or an
irregular pulse needs no filling in. A hidden Markov model follows the ridge of their summed power.
The blend of signs that is strongest along that ridge is then followed again, which shuts out the
signs that do not breathe in this wearer and this posture.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pipelines.signals import Floats

RATES_PER_MIN = np.arange(4.0, 46.0)
SLOW_PER_MIN = 11.0  # under this, blood pressure and posture make waves of their own

# Chosen on the `fit` records.
STEP_S = 2.5
WINDOW_S = 4.5  # this and the next two are standard deviations of Gaussian windows
TREND_S = 3.0
LOUDNESS_S = 8.0
OUTLIER_SD = 4.0
SHRINKAGE = 0.8  # keeps the whitening from blowing up noise, which is all that parts alike signs
BLENDS = 2
TILT = 0.25  # slow waves are larger than a breath's, so faster ones get a little favour
FLOOR = 0.3  # of the mean power: a moment without a ridge rules nothing out
SHARPNESS = 2.0
DRIFT = 0.035  # of the rate, in a step
JUMP = 1e-4
APART_PER_MIN = 4.0  # this far from the ridge, and from its second harmonic, is another rate

_PITCH = np.log(RATES_PER_MIN + 5)
_MOVES = np.exp(-np.abs(_PITCH[:, None] - _PITCH) / DRIFT) + JUMP
_MOVES /= np.sqrt(np.outer(_MOVES.sum(axis=1), _MOVES.sum(axis=1)))


@dataclass(frozen=True, slots=True)
class Ridge:
    per_min: float
    doubt_per_min: float  # how far from the ridge the rate may lie, on average
    strength: float  # the power on the ridge, over the power at other rates
    dissent: float  # how much more clearly any one sign shows another rate than this one


def follow(times_s: Floats, signs: Floats, span_s: tuple[float, float], top: float) -> Ridge:
    """The mean rate within `span_s`, up to `top` a minute. `signs` has a row a beat, with NaNs."""
    waves = _waves(times_s, signs)
    steps = np.arange((times_s[0] - span_s[0]) // STEP_S, (times_s[-1] - span_s[0]) // STEP_S + 1)
    centres_s = span_s[0] + (steps + 0.5) * STEP_S
    sizes, axes = np.linalg.eigh(waves.T @ waves / len(waves))
    by_sign = _spectra(times_s, waves, centres_s)
    whitening = axes / np.sqrt(sizes + SHRINKAGE)
    spectra = (by_sign.reshape(-1, len(sizes)) @ whitening).reshape(by_sign.shape)
    seen = top >= RATES_PER_MIN
    chances = _chances(_power(spectra, np.ones(len(sizes))), seen)
    along = (spectra * np.sqrt(chances)[:, :, None]).reshape(-1, len(sizes))
    gains, blends = np.linalg.eigh(along.conj().T @ along)
    power = _power(spectra @ blends[:, -BLENDS:], gains[-BLENDS:])
    inside = (centres_s > span_s[0]) & (centres_s < span_s[1])
    return _ridge(_chances(power, seen)[inside], power[inside], np.abs(by_sign[inside]) ** 2, seen)


def _power(spectra: NDArray[np.complex128], gains: Floats) -> Floats:
    """Summed over the signs."""
    return np.square(spectra.view(np.float64)) @ gains.repeat(2)


def _waves(times_s: Floats, signs: Floats) -> Floats:
    """Each sign without its trend, at an even loudness, and zero where it is unknown or wild."""
    known = np.isfinite(signs)
    values = np.where(known, signs - _medians(signs, known), 0.0)
    squares = (times_s[:, None] - times_s) ** 2
    near = np.exp(np.maximum(squares * (-0.5 / TREND_S**2), -50))
    for _ in range(2):
        waves = values - near @ (values * known) / (near @ known.astype(np.float64) + 1e-9)
        waves /= 1.48 * _medians(np.abs(waves), known) + 1e-9
        known &= np.abs(waves) < OUTLIER_SD
    waves *= known
    around = np.exp(np.maximum(squares * (-0.5 / LOUDNESS_S**2), -50))
    even: Floats = waves / np.sqrt(around @ waves**2 / (around @ known + 1e-9) + 0.05)
    return even


def _medians(values: Floats, known: NDArray[np.bool_]) -> Floats:
    """Of each column's known values; zero if it has none."""
    ordered = np.sort(np.where(known, values, np.inf), axis=0)
    middles = ordered[known.sum(axis=0) // 2, np.arange(values.shape[1])]
    return np.where(np.isfinite(middles), middles, 0.0)


def _spectra(times_s: Floats, waves: Floats, centres_s: Floats) -> NDArray[np.complex128]:
    """By time, rate and sign."""
    windows = np.exp(np.maximum(-0.5 * ((centres_s[:, None] - times_s) / WINDOW_S) ** 2, -50))
    windows /= np.sqrt((windows**2).sum(axis=1, keepdims=True) + 0.1)
    turn = np.exp(-2j * np.pi / 60 * (times_s - times_s[0]))  # the rates are whole numbers
    turns = turn[:, None].repeat(int(RATES_PER_MIN[-1]), axis=1).cumprod(axis=1)
    turns = turns[:, -len(RATES_PER_MIN) :]
    weighted = (windows[:, None] * waves.T.copy()).reshape(-1, len(times_s))
    spectra: NDArray[np.complex128] = (weighted @ turns.view(np.float64)).view(np.complex128)
    return spectra.reshape(len(centres_s), -1, len(RATES_PER_MIN)).swapaxes(1, 2).copy()


def _chances(power: Floats, seen: NDArray[np.bool_]) -> Floats:
    """Of each rate at each time, by the forward-backward algorithm."""
    power = power * seen * (RATES_PER_MIN / 15) ** TILT
    power /= power[:, seen].mean() + 1e-12
    evidence = (power + FLOOR) ** SHARPNESS * seen
    # A step now loses at most a jump's share, so that two minutes of them cannot underflow.
    evidence /= evidence.max(axis=1, keepdims=True)
    both = np.stack([evidence, evidence[::-1]], axis=1)
    reached = np.ones_like(both)
    for before, seen_before, after in zip(reached, both, reached[1:], strict=False):
        np.dot(before * seen_before, _MOVES, out=after)
    chances: Floats = reached[:, 0] * evidence * reached[::-1, 1]
    chances /= chances.sum(axis=1, keepdims=True)
    return chances


def _ridge(chances: Floats, power: Floats, by_sign: Floats, seen: NDArray[np.bool_]) -> Ridge:
    track = chances @ RATES_PER_MIN
    off = np.abs(RATES_PER_MIN - track[:, None])
    off_harmonic = np.abs(RATES_PER_MIN - 2 * track[:, None])
    elsewhere = seen & (np.minimum(off, off_harmonic) > APART_PER_MIN)
    # The ridge must stand out from white noise, and from noise that grows towards slow rates.
    strengths = [
        (chances * level).sum(axis=1).mean() * elsewhere.sum() / (level[elsewhere].sum() + 1e-9)
        for level in (power, power * RATES_PER_MIN)
    ]
    rivals = np.einsum("tr,trs->rs", elsewhere & (RATES_PER_MIN >= SLOW_PER_MIN), by_sign)
    own = np.maximum(np.einsum("tr,trs->s", chances, by_sign), by_sign[:, seen].sum(0).mean(0))
    return Ridge(
        per_min=float(track.mean()),
        doubt_per_min=float((chances * off).sum(axis=1).mean()),
        strength=float(min(strengths)),
        dissent=float((rivals / (own + 1e-9)).max()),
    )
