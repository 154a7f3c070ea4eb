"""Writing a file so that it is either whole or as it was."""

import contextlib
import os
import re
import shutil
from pathlib import Path

DRAFTS = ".jaxrisk-*.tmp"
"""The names of files being written, which a killed process leaves behind."""

_STREAM = re.compile(r"/dev/std(out|err)|/(dev|proc/\w+)/fd/\d+")


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside the file, then rename. A link is followed, and permissions are kept."""
    given = Path(path).expanduser()
    # A device, a pipe, or the file behind an open stream must not be replaced.
    is_stream = _STREAM.fullmatch(given.absolute().as_posix())
    if is_stream or (given.exists() and not given.is_file()):
        with open(given, "ab") as file:
            file.write(content)
        return
    target = Path(os.path.realpath(given))
    draft = target.with_name(DRAFTS.replace("*", os.urandom(8).hex()))
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
