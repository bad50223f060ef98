"""Keep two daemons from controlling one site."""

import errno
import fcntl
import hashlib
import os
import re
import threading
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import sqlalchemy as sa

from mpcd.daemon.advisory_lock import AdvisoryLock, LockAnswer
from mpcd.errors import InputError, MpcdError
from mpcd.runlog.address import address_of
from mpcd.runlog.database import TIMEOUT_S
from mpcd.site.schema import Site


class FileLock:
    """Excludes daemons on this host. The kernel frees it when its process dies."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor: int | None = None

    def acquire(self) -> bool:
        if self._is_current():
            return True
        self.release()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            # Read-only, so that a file left by another user can still be locked.
            descriptor = os.open(self.path, os.O_RDONLY | os.O_CREAT, 0o644)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                # No fault of the settings, so systemd goes on trying.
                raise MpcdError(f"{self.path}: cannot lock: the disk is full. Free some.") from None
            remedy = "Let mpcd's user write in that folder."
            raise InputError(f"{self.path}: cannot lock: {error.strerror}. {remedy}") from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(descriptor)
            return False
        self._descriptor = descriptor
        return True

    def held(self) -> bool:
        """If the file was deleted, lock a new one, unless another daemon already has."""
        try:
            return self._descriptor is not None and self.acquire()
        except MpcdError:
            return False

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _is_current(self) -> bool:
        try:
            return self._descriptor is not None and os.path.samestat(
                os.fstat(self._descriptor), self.path.stat()
            )
        except OSError:
            return False


class SiteLock:
    """Both locks. While Postgres is out of reach, its last answer stands, unless `strict`."""

    def __init__(self, file: FileLock, advisory: AdvisoryLock | None, *, strict: bool) -> None:
        self._file = file
        self._advisory = advisory
        self._strict = strict
        self._held: bool | None = None
        """None until Postgres has been asked."""
        self._calls = threading.Lock()

    def acquire(self) -> bool:
        """Try once, without waiting for the holder."""
        with self._calls:
            return self._file.acquire() and self._confirm()

    def held(self) -> bool:
        """Check the lock, and take it again if it lapsed and nobody else has it."""
        with self._calls:
            if self._file.held():
                return self._confirm()
            self._release()
            return False

    def release(self) -> None:
        with self._calls:
            self._release()

    def lend(self) -> AbstractContextManager[sa.Connection | None]:
        """Give the connection to Postgres on which the lock is held, if there is one."""
        return self._advisory.lend() if self._advisory else nullcontext()

    def _confirm(self) -> bool:
        answer = self._advisory.take() if self._advisory else LockAnswer.GRANTED
        if answer is LockAnswer.OUT_OF_REACH:
            self._held = self._held is not False and not self._strict
        elif answer is LockAnswer.PRIMARY_OUT_OF_REACH:
            self._held = self._held is True and not self._strict
        else:
            self._held = answer is LockAnswer.GRANTED
        if not self._held:
            self._release()
        return self._held

    def _release(self) -> None:
        if self._advisory:
            self._advisory.release()
        self._file.release()


def state_folder(site: Site) -> Path:
    """Where the daemon keeps files: beside the SQLite log, else systemd's or the site file's."""
    if file := address_of(site).file:
        return file.parent
    return Path(os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or site.path.parent)


def state_problems(site: Site) -> list[str]:
    """Say if the lock and the spool have nowhere to go. Beside SQLite, its own probe tells."""
    try:
        if address_of(site).file:
            return []
    except InputError:
        return []
    folder = state_folder(site)
    nearest = next(p for p in (folder, *folder.absolute().parents) if os.access(p, os.F_OK))
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        return []
    remedy = "Change its owner, or name another in STATE_DIRECTORY."
    return [f"Cannot keep the lock and the spool in {folder}. {remedy}"]


def site_lock(site: Site, *, timeout_s: float = TIMEOUT_S) -> SiteLock:
    address = address_of(site)
    digest = hashlib.sha256(f"mpcd site {site.name}".encode()).digest()
    name = f".{re.sub(r'[^A-Za-z0-9_-]', '_', site.name)[:40]}-{digest[:4].hex()}.lock"
    file = FileLock(state_folder(site) / name)
    if address.file is not None:
        return SiteLock(file, None, strict=False)
    advisory = AdvisoryLock(address, int.from_bytes(digest[:8], signed=True), timeout_s)
    return SiteLock(file, advisory, strict=site.log.require_lock)
