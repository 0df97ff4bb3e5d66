"""Whether a folder is on a network disk."""

from pathlib import Path

import psutil

_REMOTE = (
    *("nfs", "cifs", "smb", "afs", "afpfs", "webdav", "9p", "virtiofs"),
    *("lustre", "gpfs", "beegfs", "ceph", "gluster", "panfs", "weka", "fuse"),
)


def is_remote(folder: Path) -> bool:
    if folder.drive.startswith("\\\\"):  # a share, on Windows
        return True
    mounts = [mount for mount in psutil.disk_partitions(all=True) if folder.is_relative_to(mount.mountpoint)]
    # Of two at one place, the later hides the earlier.
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return mount is not None and (
        mount.fstype.lower().startswith(_REMOTE) or "remote" in mount.opts.split(",")
    )
