"""Keeps each wearer's progress for `status`, and sends reminders and milestones once each."""

from dataclasses import dataclass
from datetime import date, datetime, tzinfo
from typing import Any

from device_drivers.links.cadence import nap
from gateway.config.model import Config, DeviceConfig
from gateway.history.progress import Progress, reminder_due
from gateway.history.totals import weeks_of
from gateway.notices.notice import Notice
from gateway.store import statements
from gateway.store.reader import Reader
from gateway.system.clock import iso
from gateway.watch.hub import FindingsUpdate, Hub, Update
from pipelines.activity.findings import ActivityMinute, Step

_TICK_S = 5.0
_WHILE_ACTIVE_S = 10.0  # between readings of the store, while there is news
_WHILE_IDLE_S = 300.0  # an import comes from another process, and brings no news
_MEMORY_KEY = "goal_notices"


@dataclass(frozen=True)
class _Reading:
    progress: Progress
    boot_s: float
    circumstances: tuple[Any, ...]  # a change in these outdates it at once


class Goals:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._readings: dict[str, _Reading] = {}
        self._with_news: set[str] = set()
        self._sent: dict[str, list[str]] = {}

    def listen(self, update: Update) -> None:
        if isinstance(update, FindingsUpdate) and any(
            isinstance(finding, Step | ActivityMinute) for finding in update.findings
        ):
            self._with_news.add(update.connection.wearer)

    def status(self, device_id: str) -> dict[str, Any] | None:
        """None for a device with neither a goal nor any activity this week."""
        device = self._hub.config.device(device_id)
        if (reading := self._readings.get(device.wearer_id if device else "")) is None:
            return None
        week = reading.progress.week
        shown = week.goal_steps or any(day.steps is not None for day in week.days)
        return reading.progress.status() if shown else None

    async def tick(self) -> None:
        config, now_utc = self._hub.config, self._hub.clock.utc_s()
        zone = config.timezone
        today = datetime.fromtimestamp(now_utc, zone).date()
        due = {}
        keepers = [keeper for wearer in config.wearers if (keeper := config.keeper_of(wearer))]
        for gone in self._readings.keys() - config.wearers.keys():
            del self._readings[gone], self._sent[gone]
        for device in keepers:
            reminder = device.goal and reminder_due(device.goal, today, now_utc, zone)
            circumstances = (today, config.gateway.timezone, device.goal, device.wearer, reminder)
            if self._is_outdated(device.wearer_id, circumstances):
                due[device.wearer_id] = circumstances
        if not due:
            return
        self._with_news -= due.keys()
        await self._hub.store.flush()
        devices = [device for device in keepers if device.wearer_id in due]
        read = await self._hub.read(
            lambda r: [_look_up(r, config, d.wearer_id, today) for d in devices]
        )
        for device, (progress, sent) in zip(devices, read, strict=True):
            self._readings[device.wearer_id] = _Reading(
                progress, self._hub.clock.boot_s(), due[device.wearer_id]
            )
            self._sent.setdefault(device.wearer_id, sent)
            self._tell(device, progress, now_utc, zone)

    def _is_outdated(self, wearer: str, circumstances: tuple[Any, ...]) -> bool:
        reading = self._readings.get(wearer)
        if reading is None or reading.circumstances != circumstances:
            return True
        wait_s = _WHILE_ACTIVE_S if wearer in self._with_news else _WHILE_IDLE_S
        return self._hub.clock.boot_s() - reading.boot_s >= wait_s

    def _tell(self, device: DeviceConfig, progress: Progress, now_utc: float, zone: tzinfo) -> None:
        week = f"{progress.week.start} "
        for message in progress.messages(device.goal, now_utc, zone) if device.goal else ():
            sent = [key for key in self._sent[device.wearer_id] if key.startswith(week)]
            if week + message.key in sent:
                continue
            self._sent[device.wearer_id] = sent = [*sent, week + message.key]
            self._hub.store.put(statements.memory(device.wearer_id, _MEMORY_KEY, sent))
            notice = Notice(
                name=message.name,
                device=device.id,
                title=f"{device.name or device.id}: {message.title}",
                body=message.body,
                time=iso(now_utc),
            )
            self._hub.notifier.send(notice)


def _look_up(
    reader: Reader, config: Config, wearer: str, today: date
) -> tuple[Progress, list[str]]:
    (week,) = weeks_of(reader, config, wearer, today, today)
    return Progress(week, today), reader.memory(wearer).get(_MEMORY_KEY, [])


async def serve(hub: Hub) -> None:
    goals = Goals(hub)
    hub.device_status_parts["goal"] = goals.status
    with hub.subscribed(goals.listen):
        while True:
            await goals.tick()
            await nap(_TICK_S)
