"""The process that makes one download. It reads an `Order`, and prints why if it refuses."""

import os
import pickle
import shutil
import sys
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from gateway.errors import HeartgateError, InputError
from gateway.files import exporters
from gateway.files.drafts import file_label
from gateway.history.selection import Selection
from gateway.history.stints import Whose
from gateway.history.subject import Subject
from gateway.history.times import is_dated
from gateway.store.reader import Reader
from gateway.system.local_time import named_or_system_timezone
from gateway.system.periods import Period

FOLDER = "page-downloads"  # beside the database, since /tmp may be memory
DONE = "done"  # the folder in which the one finished file appears

_MAX_BYTES = 2_000_000_000
_KEPT_FREE_BYTES = 300_000_000  # on a fuller disk, retention would remove recordings to make room
_ALWAYS_BYTES = 10_000_000


@dataclass(frozen=True)
class Order:
    directory: Path
    folder: Path
    who: Whose
    subjects: Sequence[Subject]  # for a report
    timezone: str | None
    period: Period
    form: str
    table: str | None
    raw: bool
    gateway: str = ""
    corrected: bool = True


def make(order: Order) -> None:
    zone = named_or_system_timezone(order.timezone)
    began = datetime.fromtimestamp(order.period.start, zone)
    about = order.subjects[0].id if order.who.wearer else str(order.who)
    stem = "-".join(filter(None, [file_label(about), order.table]))
    stem += f"-{began:%Y%m%d-%H%M}" * is_dated(order.period.start)
    out = order.folder / DONE / stem
    out.parent.mkdir()
    with Reader(order.directory, corrected=order.corrected) as reader:
        if order.form == "pdf":
            from gateway.report.document import write_report

            write_report(reader, order.subjects, order.period, zone, out.with_suffix(".pdf"))
            return
        if order.corrected and Selection(reader, order.who, order.period, zone).correction_note:
            out = out.with_name(f"{stem}-corrected")  # a table or a list has no room to say so
        # Half, since an archive of the files may stand beside them.
        room = (shutil.disk_usage(order.folder).free - _KEPT_FREE_BYTES) // 2
        limit = max(_ALWAYS_BYTES, min(_MAX_BYTES, room))
        paths = exporters.export(
            reader,
            order.who,
            order.form,
            out.with_suffix(exporters.FORMATS[order.form][1]),
            order.period,
            raw=order.raw,
            table=order.table,
            zone=zone,
            gateway=order.gateway,
            progress=lambda _: _check_size(out.parent, limit),
        ).paths
    if len(paths) > 1:
        with zipfile.ZipFile(f"{out}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for path in paths:
                archive.write(path, path.name)
                path.unlink()


def _check_size(folder: Path, limit: int) -> None:
    if sum(path.stat().st_size for path in folder.iterdir()) > limit:
        raise InputError(
            f"this would take over {limit / 1e6:,.0f} MB, more than the gateway can spare; "
            "choose a shorter period or a smaller format, such as EDF+"
        )


def main() -> None:
    os.nice(10)  # at the lowest priority, a busy machine would leave it a hundredth of a core
    with suppress(OSError):  # when memory runs out, this goes and the daemon stays
        Path("/proc/self/oom_score_adj").write_text("1000")
    try:
        make(pickle.load(sys.stdin.buffer))
    except (HeartgateError, OSError) as error:
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        sys.exit(getattr(error, "exit_status", 1))


if __name__ == "__main__":
    main()
