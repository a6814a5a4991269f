import gc
import os
import sys
import tempfile
from contextlib import suppress

import structlog
from hypothesis import HealthCheck, settings
from structlog.dev import ConsoleRenderer, plain_traceback
from structlog.processors import add_log_level

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Hundreds of processes are started, and each would compile the whole product again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
gc.set_threshold(20_000)
# The default draws each traceback with its variables, which takes most of a second.
structlog.configure([add_log_level, ConsoleRenderer(exception_formatter=plain_traceback)])
# Thousands of databases are made and synced, which costs far less in memory.
with suppress(OSError):
    _memory = os.statvfs("/dev/shm")
    if _memory.f_bavail * _memory.f_frsize > 4e9 and not _memory.f_flag & os.ST_NOEXEC:
        os.environ.setdefault("TMPDIR", "/dev/shm")
        tempfile.tempdir = None

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Those that mostly wait alternate with those that compute, so that both cores are busy throughout.
_LONGEST_FIRST = (
    "end_to_end/test_arrest.py",
    "store/test_damage.py",
    "manual/test_guides.py",
    "rhythm/test_recordings.py",
    "ecg/test_accuracy.py",
    "end_to_end/",
    "web/test_browser.py",
    "test_whole_ward.py",
    "test_review_page.py",
    "test_probe.py",
    "simulation/test_watch.py",
    "gateway/ward/",
    "test_published_detectors.py",
    "gateway/",
    "",
)


def pytest_collection_modifyitems(items):
    """So that no worker is left with a long file at the end."""
    items.sort(key=lambda item: [part in item.nodeid for part in _LONGEST_FIRST].index(True))


def pytest_collection_finish():
    gc.freeze()  # or each full collection would go through all that the tests import
