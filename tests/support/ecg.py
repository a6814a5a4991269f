"""A plain ECG with known R peaks, unlike the made-up hearts that the network was fitted on."""

import numpy as np

from pipelines.findings import Beat
from pipelines.signals import Channel, Kind, Stream
from tests.support.stages import only, plan, run

MV_PER_COUNT = 0.002

# Straight lines through (seconds from R, mV), with half a sine for the T wave.
NARROW = [(-0.045, 0), (-0.028, -0.12), (0, 1.1), (0.028, -0.25), (0.05, 0)]
WIDE = [(-0.08, 0), (-0.02, -1.3), (0, -1.5), (0.04, -0.9), (0.09, 0)]


def stream_of(rate_hz=250, leads=1, unit="mV", rails=None, start_s=0.0):
    scale = MV_PER_COUNT if unit else 1.0
    channels = tuple(Channel(f"ecg{n}", Kind.ECG, unit, scale, rails=rails) for n in range(leads))
    return Stream("ecg", rate_hz, channels, start_s)


def r_times(duration_s, bpm=72, first_s=0.6):
    steps = np.arange(int(duration_s * bpm / 60) + 2)
    times_s = first_s + 60 / bpm * (steps + 0.04 * np.sin(1.3 * steps))
    return times_s[times_s < duration_s - 0.2]


def half_sine(times_s, start_s, length_s):
    phase = (times_s - start_s) / length_s
    return np.where((phase > 0) & (phase < 1), np.sin(np.pi * phase), 0)


def ecg_mv(beats_s, duration_s, rate_hz=250, wide_s=(), noise_mv=0.008, seed=0):
    """Drawn at four times the rate and averaged, as an anti-aliasing filter would."""
    count = round(duration_s * rate_hz)
    times_s = (np.arange(4 * count) - 1.5) / (4 * rate_hz)
    pace = np.sqrt(min(1, np.median(np.diff(beats_s)))) if len(beats_s) > 1 else 1
    signal = np.zeros(len(times_s))
    for beat_s, wide in [*((t, False) for t in beats_s), *((t, True) for t in wide_s)]:
        near = slice(*np.searchsorted(times_s, [beat_s - 0.3, beat_s + 0.6]))
        since_s = times_s[near] - beat_s
        signal[near] += np.interp(since_s, *zip(*(WIDE if wide else NARROW), strict=True))
        signal[near] += (0.55 if wide else 0.28) * half_sine(since_s, 0.15 * pace, 0.2 * pace)
        signal[near] += 0 if wide else 0.12 * half_sine(since_s, -0.21 * pace, 0.1 * pace)
    noise = np.random.default_rng(seed).normal(0, noise_mv, count)
    return signal.reshape(-1, 4).mean(axis=1) + noise


def hum_mv(duration_s, rate_hz, amplitude_mv, mains_hz=50.05):
    return amplitude_mv * np.sin(2 * np.pi * mains_hz * np.arange(duration_s * rate_hz) / rate_hz)


def findings_of(signal_mv, stream, *stages, settings=None, **options):
    the_plan = plan(*(stages or ["beats"]), **(settings or {}))
    return run(the_plan, stream, np.asarray(signal_mv) / MV_PER_COUNT, **options)


def beats_of(signal_mv, stream, **options):
    return only(Beat, findings_of(signal_mv, stream, **options))


def times_of(beats):
    return np.array([beat.time_s for beat in beats])
