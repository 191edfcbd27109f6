"""Writing and reading saved files."""

from __future__ import annotations

import errno
import io
import os
import pickle
import pickletools
import secrets
import stat
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

from .format import LoadError, _restore, damaged, reduced

_PROTOCOL = 5


class _Reduced:
    """Holds all that can fail before the first byte is written."""

    def __init__(self, value: Any) -> None:
        self._reduced = reduced(value, _PROTOCOL)

    def __reduce__(self) -> Any:
        return self._reduced


def _path_of(fname: Any, method: str) -> str | None:
    """None for an open file."""
    if isinstance(fname, (str, bytes, os.PathLike)):
        return os.fsdecode(fname)
    if isinstance(fname, io.TextIOBase) or not hasattr(fname, method):
        raise TypeError(
            "fname must be a path, or a file opened in binary mode "
            f"('{method[0]}b'), not {fname!r:.80}."
        )
    return None


@contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is complete."""
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None and not stat.S_ISREG(old.st_mode):  # a pipe or a device
        with open(path, "wb") as file:
            yield file
        return
    if old is not None and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
    target = os.path.realpath(path)  # a link stays a link
    draft = os.path.join(os.path.dirname(target), f".{secrets.token_hex(8)}.tmp")
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    try:
        descriptor = os.open(draft, flags, 0o666 if old is None else 0o600)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        if old is not None:
            for owner in ((-1, old.st_gid), (old.st_uid, -1)):
                with suppress(AttributeError, OSError):  # Windows, or no right to
                    os.chown(draft, *owner)
            os.chmod(draft, stat.S_IMODE(old.st_mode))
        os.replace(draft, target)
    except BaseException:
        with suppress(OSError):
            os.remove(draft)
        raise


def save(value: Any, fname: Any) -> None:
    path, ready = _path_of(fname, "write"), _Reduced(value)
    with ExitStack() as stack:
        file = fname if path is None else stack.enter_context(_replacing(path))
        pickle.dump(ready, file, _PROTOCOL)


class _Unpickler(pickle.Unpickler):
    """Hands `supplied` to the entry point."""

    def __init__(self, file: Any, supplied: Mapping[str, Any]) -> None:
        super().__init__(file)
        self._supplied = supplied
        self.restored = False

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self._restore if found is _restore else found

    def _restore(self, version: int, state: Any) -> Any:
        self.restored = True
        return _restore(version, state, self._supplied)


def _check_structure(file: Any) -> None:
    """One wrong byte can make pickle fill gigabytes of memory before it notices."""
    if not getattr(file, "seekable", bool)():
        return
    start = file.tell()
    for count, (code, argument, _) in enumerate(pickletools.genops(file)):
        if code.name.endswith("PUT") and int(argument or 0) > count:
            raise ValueError("it is not a valid pickle")
    file.seek(start)


def load(fname: Any, *, eval_env: Mapping[str, Any] | None = None) -> Any:
    """Open results that were saved, or a model or PairMatrix that was pickled.

    Like any pickle, the file can run code. Open only files that you trust.

    Parameters
    ----------
    fname : str, path or binary file
    eval_env : dict, optional
        What the file could not hold, by name: a lambda or local function of the
        formula; a ``"link"``, ``"variance"`` or ``"family"`` of that kind; a large
        memory-mapped matrix that has moved. All that does not need these works
        without them.

    Returns
    -------
    UGEEResults, or whatever else was saved

    Examples
    --------
    >>> import io
    >>> from statsmodels_frm import load, mann_whitney
    >>> file = io.BytesIO()
    >>> mann_whitney([1, 2, 4, 5, 7], [3, 5, 6, 8, 9]).save(file)
    >>> print(load(io.BytesIO(file.getvalue())).params["pindex"])
    0.78
    """
    if not isinstance({} if eval_env is None else eval_env, Mapping):
        raise TypeError("eval_env must be a dict, such as {'my_function': function}.")
    path = _path_of(fname, "read")
    with ExitStack() as stack:
        file = fname if path is None else stack.enter_context(open(path, "rb"))
        unpickler = _Unpickler(file, eval_env or {})
        try:
            _check_structure(file)
            value = unpickler.load()
        except Exception as error:  # pickle raises almost anything for bad bytes
            if isinstance(error, (LoadError, Warning)):
                raise
            if isinstance(error, MemoryError) and unpickler.restored:
                raise
            raise damaged(f"{type(error).__name__} ({error})") from error
    if not unpickler.restored:
        raise damaged(f"it holds a {type(value).__name__}")
    return value
