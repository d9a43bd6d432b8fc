"""Notices that a file has changed since it was opened, as it may be read several times."""

from dataclasses import dataclass
from pathlib import Path

from lrbench.errors import InputError


@dataclass(frozen=True)
class Stamp:
    path: Path
    state: tuple[int, ...]

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        """A program can set the time of its write back, but not that of the inode's change."""
        found = path.stat()
        return cls(path, (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))

    def check(self) -> None:
        if not self.path.exists() or Stamp.of(self.path) != self:
            raise InputError(f"{self.path} changed while lrbench was at work; run it again")
