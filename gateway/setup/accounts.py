"""Tells what another user may open, from owners and modes."""

import grp
import os
import pwd
from dataclasses import dataclass
from pathlib import Path
from typing import Self

SERVICE_USER = "heartgate"


@dataclass(frozen=True)
class Account:
    name: str
    uid: int
    gids: frozenset[int]

    @classmethod
    def current(cls) -> Self:
        uid = os.geteuid()
        return cls(user_name(uid), uid, frozenset([os.getegid(), *os.getgroups()]))

    @classmethod
    def of_service(cls) -> Self:
        """Before the user exists, one that owns nothing and is in no group."""
        try:
            entry = pwd.getpwnam(SERVICE_USER)
        except KeyError:
            return cls(SERVICE_USER, -1, frozenset())
        gids = os.getgrouplist(SERVICE_USER, entry.pw_gid)
        return cls(SERVICE_USER, entry.pw_uid, frozenset(gids))

    def may(self, path: Path, wanted: int) -> bool:
        """`wanted` is as for os.access. The folders above are not looked at."""
        if self.uid == os.geteuid():
            return os.access(path, wanted)  # which also knows access control lists
        status = path.stat()
        shift = 6 if status.st_uid == self.uid else 3 if status.st_gid in self.gids else 0
        return status.st_mode >> shift & wanted == wanted

    def obstacle(self, path: Path, wanted: int, top: Path = Path("/")) -> Path | None:
        """The first thing in the way, from `top` down."""
        for folder in reversed(path.parents):
            if folder.is_relative_to(top) and not self.may(folder, os.X_OK):
                return folder
        return None if self.may(path, wanted) else path


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def group_name(gid: int) -> str:
    try:
        return grp.getgrgid(gid).gr_name
    except KeyError:
        return str(gid)
