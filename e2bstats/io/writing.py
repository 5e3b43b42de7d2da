"""Write files whole or not at all."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd

from e2bstats.errors import E2BError

PathLike = str | os.PathLike[str]

# What a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_TEXT_TO_A_SPREADSHEET = re.compile(r"\s*[=+\-@\t\r].*|\s*\d[\d\s.,:/%eE+-]*", re.DOTALL)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a temporary file that takes the place of `path` only once it is complete."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = target.parent / f".e2bstats-{secrets.token_hex(8)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise E2BError(f"Cannot write {path}: it is not a regular file. Give a file's name.")
        try:
            with open(temporary, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise E2BError(f"Cannot write {path}: {error.strerror or error}.") from error


def _kept_as_text(value: Any) -> Any:
    risky = isinstance(value, str) and _NOT_TEXT_TO_A_SPREADSHEET.fullmatch(value)
    return "'" + value if risky else value


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """Return a frame as CSV. An apostrophe guards text that a spreadsheet would interpret."""
    text = [name for name in frame if frame[name].dtype.kind not in "fiub"]
    safe = frame.assign(**{name: frame[name].map(_kept_as_text) for name in text})
    content = safe.rename(columns=_kept_as_text).to_csv(index=False, lineterminator="\n")
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")  # Excel needs the mark
