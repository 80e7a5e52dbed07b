"""Writing so that a failure, such as a full disk, leaves whatever was there whole.

Everything is written under another name on the same disk, flushed, and only then renamed.
"""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write. It takes the place of `path` if the block ends without an error."""
    if os.path.exists(path) and not os.path.isfile(path):
        # A pipe or a device holds nothing to lose, and must not be renamed over.
        yield Path(path)
        return
    # A link keeps pointing at the file.
    target = Path(os.path.realpath(path))
    draft = target.with_name(_draft_name())
    try:
        draft.touch()
        if target.exists():
            shutil.copymode(target, draft)
        yield draft
        _flush(draft)
        draft.replace(target)
    except OSError as error:
        raise _naming(path, error) from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_files(folder: Path, marker: str, obsolete: Iterable[str] = ()) -> Iterator[Path]:
    """An empty folder to fill. Its files move into `folder` if the block ends without an error.

    Args:
        folder: Made if need be. Files of other names stay in it.
        marker: The file without which no reader accepts the folder. It is absent while the others
            are renamed, so a mixture of old and new files is never taken for a whole.
        obsolete: Glob patterns of earlier files that must not outlive the replacement.
    """
    with scratch_folder(folder) as drafts:
        yield drafts
        written = [path for path in drafts.rglob("*") if path.is_file()]
        for path in written:
            _flush(path)
        (folder / marker).unlink(missing_ok=True)
        for path in [path for pattern in obsolete for path in folder.glob(pattern)]:
            path.unlink(missing_ok=True)
        for path in sorted(written, key=lambda path: path == drafts / marker):
            target = folder / path.relative_to(drafts)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)


def remove_drafts(folder: Path) -> None:
    """Those that a killed process has left. No other process may be writing to the folder."""
    for draft in folder.glob(f".{'[0-9a-f]' * 8}.partial"):
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink()


@contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """An empty draft inside `folder`, which is made if need be. It is removed after the block."""
    drafts = folder / _draft_name()
    try:
        drafts.mkdir(parents=True)
        yield drafts
    except OSError as error:
        raise _naming(folder, error) from None
    finally:
        shutil.rmtree(drafts, ignore_errors=True)


def _draft_name() -> str:
    return f".{secrets.token_hex(4)}.partial"


def _flush(path: Path) -> None:
    """Some file systems report a full disk only now."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _naming(path: str | os.PathLike[str], error: OSError) -> OSError:
    """The same error, about the user's path and not the draft's."""
    return OSError(error.errno, error.strerror, os.fspath(path)) if error.errno else error
