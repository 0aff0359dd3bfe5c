"""Who may read a release. A new one gets the owner, group, mode and access lists of the old."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_ACCESS_LISTS = ("system.posix_acl_access", "system.posix_acl_default")


def copy_access(model: Path, folder: Path) -> None:
    """As far as this user may. Do it while `folder` is empty, so that its files inherit from it."""
    status = model.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(PermissionError):
            os.chown(folder, owner, group)
    theirs = _attributes(model)
    for name in (_attributes(folder).keys() - theirs.keys()).intersection(_ACCESS_LISTS):
        os.removexattr(folder, name)
    for name, value in theirs.items():
        with suppress(OSError):  # such as a security label that only root may set
            os.setxattr(folder, name, value)
    folder.chmod(stat.S_IMODE(status.st_mode))


def has_own_access(folder: Path) -> bool:
    """Whether someone has closed a folder further than its parent, or given it another list."""
    closed = folder.parent.stat().st_mode & ~folder.stat().st_mode & 0o055
    own_lists = _attributes(folder).keys() - _attributes(folder.parent).keys()
    return bool(closed or own_lists.intersection(_ACCESS_LISTS))


def same_access(one: Path, other: Path) -> bool:
    def access(path: Path) -> tuple[object, ...]:
        status, attributes = path.stat(), _attributes(path)
        return status.st_uid, status.st_gid, *(attributes.get(name) for name in _ACCESS_LISTS)

    return access(one) == access(other)


def hand_over(folder: Path) -> None:
    """What root wrote in a user's folder becomes theirs, or their next run could not replace it."""
    if (owner := folder.stat().st_uid) != os.geteuid():
        for path in folder.rglob("*"):
            os.chown(path, owner, -1)


def _attributes(path: Path) -> dict[str, bytes]:
    try:
        return {name: os.getxattr(path, name) for name in os.listxattr(path)}
    except (AttributeError, OSError):  # a system or a volume without them
        return {}
