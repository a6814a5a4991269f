import asyncio

import numpy as np

from device_drivers.links.cadence import BATCH_S
from gateway.config.load import load_config
from gateway.watch.analysis import Analysis
from gateway.watch.health import Health
from pipelines.findings import Beat
from pipelines.pipeline import in_one_go
from pipelines.signals import Block
from pipelines.stage import Context
from tests.support import rhythms
from tests.support.daemon import device_table, write_config
from tests.support.scripted import ECG, RATE_HZ
from tests.support.waiting import until


class CountingTurns:
    steps = 0

    async def run(self, job):
        self.steps += 1
        return in_one_go(job)


async def test_short_blocks_share_a_step_and_a_lone_one_does_not_wait_for_ever(tmp_path):
    (device,) = load_config(write_config(tmp_path, device_table("vest", "scripted"))).devices
    analysis, turns = Analysis(device, (ECG,), Health("vest", float), float), CountingTurns()
    task = asyncio.create_task(analysis.run(turns, Context((ECG,)), (), lambda outcome: None))
    quarter = np.zeros((RATE_HZ // 4, 1), np.int32)
    steps = []
    for number in range(4):
        analysis.add(Block(ECG.name, number * len(quarter), quarter))
        await asyncio.sleep(0)
        steps.append(turns.steps)
    assert steps == [0, 0, 1, 1]
    await until(lambda: turns.steps == 2)
    analysis.end()
    await task


async def test_devices_that_began_apart_come_to_step_together(tmp_path):
    (device,) = load_config(write_config(tmp_path, device_table("vest", "scripted"))).devices
    counts, now_s, stepped = np.zeros((round(BATCH_S * RATE_HZ), 1), np.int32), [0.0], []
    pairs = [
        (Analysis(device, (ECG,), Health("vest", float), lambda: now_s[0]), CountingTurns())
        for _ in range(3)
    ]
    tasks = [asyncio.create_task(a.run(t, Context((ECG,)), (), lambda _: None)) for a, t in pairs]
    for batch in range(12):
        now_s[0], before = (batch + 0.01) * BATCH_S, sum(turns.steps for _, turns in pairs)
        for late, (analysis, _) in enumerate(pairs[: batch + 1]):
            analysis.add(Block(ECG.name, (batch - late) * len(counts), counts))
        await asyncio.sleep(0)
        stepped.append(sum(turns.steps for _, turns in pairs) - before)
    for analysis, _ in pairs:
        analysis.end()
    await asyncio.gather(*tasks)
    assert stepped[6:] == [3, 0, 0, 3, 0, 0]


async def test_no_block_waits_while_an_asystole_is_due(tmp_path):
    (device,) = load_config(write_config(tmp_path, device_table("vest", "scripted"))).devices
    stream = rhythms.ecg_stream()
    values = rhythms.ecg(45, rhythms.steady(0.5, 20)).reshape(-1, 1)
    counts = np.rint(values / stream.channels[0].scale).astype(np.int32)
    analysis, turns = Analysis(device, (stream,), Health("vest", float), float), CountingTurns()
    outcomes, steps_s, length = [], [], round(0.27 * stream.rate_hz)
    task = asyncio.create_task(analysis.run(turns, Context((stream,)), (), outcomes.append))
    for first in range(0, len(counts) - length, length):
        analysis.add(Block(stream.name, first, counts[first : first + length]))
        await asyncio.sleep(0)
        steps_s += [stream.time_of(first + length)] * (turns.steps - len(steps_s))
    analysis.end()
    await task
    found = [(at_s, f) for at_s, o in zip(steps_s, outcomes, strict=False) for f in o.findings]
    last_beat_s = max(f.time_s for _, f in found if isinstance(f, Beat))
    told_s = min(at_s for at_s, f in found if getattr(f, "name", "") == "asystole")
    assert told_s - last_beat_s < 5.7
    blocks = np.rint(np.diff(steps_s) / 0.27)
    since_beat_s = np.array(steps_s[1:]) - last_beat_s
    assert set(blocks[(since_beat_s > 3.5) & (since_beat_s < 15)]) == {1}
    assert np.median(blocks[since_beat_s < 0]) == np.median(blocks[since_beat_s > 16]) == 3
