"""Sends one notice, given as JSON on standard input, where `ps` does not show the URL.

Exit status: 0 sent, 1 not sent, 2 the URL is not understood.
"""

import json
import sys

import apprise

_TYPES = {
    "info": apprise.NotifyType.INFO,
    "warning": apprise.NotifyType.WARNING,
    "critical": apprise.NotifyType.FAILURE,
}


def understands(url: str) -> bool:
    return bool(apprise.Apprise().add(url))


def main() -> int:
    request = json.load(sys.stdin)
    services = apprise.Apprise()
    if not services.add(request["url"]):
        return 2
    sent = services.notify(
        title=request["title"],
        body=request["body"],
        notify_type=_TYPES[request["priority"]],
        body_format=apprise.NotifyFormat.TEXT,  # so that HTML mail shows a name's markup as text
    )
    return 0 if sent else 1


if __name__ == "__main__":
    sys.exit(main())
