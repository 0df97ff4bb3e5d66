"""Facts about the disk that a results folder is on: whether it is remote, whether its locks work, and its
free space.
"""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import psutil

from optimizer.locking import Lock

_REMOTE = (
    *("nfs", "cifs", "smb", "afs", "afpfs", "webdav", "9p", "virtiofs"),
    *("lustre", "gpfs", "beegfs", "ceph", "gluster", "panfs", "weka", "fuse"),
)
# With these mount options of Lustre and NFS, a byte-range lock excludes only processes of the same machine.
_LOCAL_LOCKS = {"localflock", "nolock", "local_lock=all", "local_lock=posix"}


def free_bytes(folder: Path) -> int:
    """Return the free space for a folder, which need not exist yet."""
    return shutil.disk_usage(next(place for place in (folder, *folder.parents) if place.exists())).free


def is_remote(folder: Path) -> bool:
    if folder.drive.startswith("\\\\"):  # a share, on Windows
        return True
    mount = _mount_of(folder)
    return mount is not None and (
        mount.fstype.lower().startswith(_REMOTE) or "remote" in mount.opts.split(",")
    )


def lock_at(path: Path) -> Lock:
    """Return a lock that holds across all the machines that see this path."""
    return Lock(path, distrust_flock=is_remote(path))


def has_byte_range_locks(folder: Path) -> bool:
    """Return whether the locks that SQLite takes in this folder work, and hold across machines."""
    mount = _mount_of(folder)
    if mount is not None and _LOCAL_LOCKS & set(mount.opts.split(",")):
        return False
    try:
        import fcntl

        file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
    except (ImportError, OSError):  # Windows has its own locks, and a read-only folder needs none
        return True
    with file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _mount_of(path: Path) -> Any:
    mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    # Of two mounts at one place, the later hides the earlier.
    return max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
