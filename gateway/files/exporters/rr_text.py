"""RR intervals in milliseconds, one a line and with no header, as Kubios imports them."""

from gateway.errors import InputError
from gateway.files.exporters.job import Job
from pipelines.findings import Beat


def write(job: Job) -> None:
    file = job.drafts.text(job.out)
    intervals = breaks = 0
    is_broken = False
    for beat in job.watched(Beat):
        if beat["rr_ms"] is None:
            is_broken = intervals > 0
            continue
        file.write(f"{beat['rr_ms']:.3f}".rstrip("0").rstrip(".") + "\n")
        intervals, breaks, is_broken = intervals + 1, breaks + is_broken, False
    if not intervals:
        raise InputError("no intervals between beats are stored for that period")
    if breaks:
        job.notes.append(
            f"the format cannot show the gaps in the beats ({breaks}); "
            "--format csv --table beats has their times"
        )
