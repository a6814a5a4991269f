"""One device's events on the alarm board, as a pause and the sentinel would have them."""

from collections.abc import Hashable
from dataclasses import replace

from gateway.alarms.board import AlarmBoard, stands
from gateway.config.model import DeviceConfig
from gateway.store.statements import Event
from gateway.system.clock import Clock
from gateway.watch.sentinel import Sentinel
from pipelines.findings import Priority

# Alarms that say why no pulse is confirmed, and the same as a critical alarm words it.
BLINDING = {
    "device_lost": "no signal arrives",
    "signal_late": "the signal is late",
    "analysis_failing": "analysis is failing",
    "lead_off": "the electrodes are off the skin",
    "poor_signal": "the signal cannot be read",
    "adjust_garment": "the signal cannot be read",
}
NO_PULSE, PAUSED = "no_pulse", "paused"
_TECHNICAL = frozenset({*BLINDING, NO_PULSE, "wrong_rate", "low_battery"})
_LINGER_S = 15.0


class DeviceAlarms:
    """A critical episode goes by its name, since it outlives the pipeline that raised it."""

    def __init__(
        self, board: AlarmBoard, clock: Clock, device: DeviceConfig, sentinel: Sentinel
    ) -> None:
        self._board, self._clock, self._sentinel = board, clock, sentinel
        self._device, self._wearer = device.id, device.wearer_id
        self._open: dict[Hashable, Event] = {
            e.name: e for e in board.active(device.id) if stands(e) and e.whose == self._wearer
        }
        self._paused: dict[Hashable, Event] = {}  # technical alarms that wait for the pause's end
        # By name, with their ends: over, but kept so that a pulse has time to be confirmed.
        self._lingering: dict[str, tuple[Event, float, float]] = {}

    def end_earlier_wearers(self) -> None:
        """For a device that changed hands while the daemon was not running."""
        for event in self._board.active(self._device):
            if event.whose != self._wearer:
                self._board.end(event, self._clock.boot_s())

    def standing(self) -> list[Event]:
        return [event for event in self._open.values() if stands(event)]

    def explains_silence(self) -> bool:
        return bool(self._lingering) or self._has_reason()

    def blinded_by(self) -> str | None:
        names = {event.name for event in (*self._open.values(), *self._paused.values())}
        if not names:
            return None
        return next((reason for name, reason in BLINDING.items() if name in names), None)

    def knows(self, key: Hashable) -> bool:
        return key in self._open or key in self._paused

    def begin(self, key: Hashable, event: Event) -> None:
        event = replace(event, wearer=self._wearer)
        if _is_technical(event) and self._sentinel.paused:
            self._paused[key] = event
        elif event.alarm and event.name in self._lingering:
            self._open[key] = self._lingering.pop(event.name)[0]
        else:
            self._open[key] = event
            self._board.report([event])

    def record(self, event: Event) -> None:
        """One that is over by the time it is known."""
        if not (_is_technical(event) and self._sentinel.paused):
            self._board.report([replace(event, wearer=self._wearer)])

    def reword(self, key: Hashable, detail: str) -> None:
        if (event := self._open.get(key)) and event.detail != detail:
            self._open[key] = replace(event, detail=detail)
            self._board.report([self._open[key]])

    def end(self, key: Hashable, at_s: float, detail: str | None = None) -> None:
        self._paused.pop(key, None)
        if (event := self._open.pop(key, None)) is None:
            return
        event = event if detail is None else replace(event, detail=detail)
        if event.alarm and event.name in BLINDING and event.name not in self._lingering:
            self._lingering[event.name] = event, at_s, self._clock.boot_s() + _LINGER_S
            self._let_go()
        else:
            self._board.end(event, at_s)

    def set_condition(self, name: str, detail: str | None, since_s: float | None = None) -> None:
        """A detail of None ends it."""
        key = "condition", name
        known = self.knows(key)
        if known and detail is None:
            self.end(key, self._clock.boot_s())
        elif not known and detail is not None:
            self.begin(key, self._board.new_event(self._device, name, detail, since_s))

    def end_episodes(self, at_s: float) -> None:
        """Their pipeline has gone. Critical ones stand."""
        for key, event in (self._open | self._paused).items():
            if event.connection is not None and not stands(event):
                self.end(key, at_s)

    def close(self, *, for_good: bool) -> None:
        """Unless `for_good`, critical alarms stay open in the store, for the next start."""
        for event, end_s, _ in self._lingering.values():
            self._board.end(event, end_s)
        for event in self._open.values():
            if for_good or not stands(event):
                self._board.end(event, self._clock.boot_s())
        self._open, self._paused, self._lingering = {}, {}, {}

    def tick(self) -> None:
        now_s = self._clock.boot_s()
        if self._sentinel.paused:
            for key, event in list(self._open.items()):
                if _is_technical(event):
                    self._board.acknowledge(event.id)
                    self._paused[key] = self._open.pop(key)
                    self._board.end(event, now_s)
            if not self.knows(PAUSED):
                event = self._board.new_event(self._device, PAUSED, "Somebody paused the watch.")
                self.begin(PAUSED, replace(event, alarm=False, priority=Priority.INFO))
        else:
            self.end(PAUSED, now_s)
            self._resume(now_s)
        self._let_go()

    def _resume(self, now_s: float) -> None:
        """With a pulse back, what was wrong with the signal is about to end by itself."""
        for key, event in list(self._paused.items()):
            if event.name not in BLINDING or now_s - self._sentinel.since_s > _LINGER_S / 2:
                fresh = self._board.new_event(self._device, event.name, event.detail)
                self.begin(key, replace(fresh, connection=self._paused.pop(key).connection))

    def _let_go(self) -> None:
        if not self._lingering:
            return
        now_s, sentinel = self._clock.boot_s(), self._sentinel
        needed = sentinel.nearly_overdue(now_s) and not sentinel.paused and not self._has_reason()
        for name, (event, end_s, until_s) in list(self._lingering.items()):
            if not needed or now_s >= until_s:
                del self._lingering[name]
                self._board.end(event, end_s)

    def _has_reason(self) -> bool:
        return any(e.alarm and (e.name in BLINDING or stands(e)) for e in self._open.values())


def _is_technical(event: Event) -> bool:
    return event.alarm and event.name in _TECHNICAL and not stands(event)
