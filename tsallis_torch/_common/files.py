"""Write files so that a crash never leaves half of one."""

import math
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` once the block ends without an error.

    Raises:
        OSError: The file could not be written, as on a full disk. What was at `path` is still there.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except (OSError, RuntimeError) as error:
        # torch.save meets a failed write with a RuntimeError, raised while it handles the OSError.
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        if isinstance(cause, RuntimeError) and not re.search(
            "inline_container|PytorchStreamWriter|unexpected pos", str(cause)
        ):
            raise
        number = getattr(cause, "errno", None)
        reason = getattr(cause, "strerror", None) or " ".join(str(cause).split())
        text = f"Cannot write {target} ({reason}); free some space on its disk, or choose another folder."
        failure = type(cause)(text) if isinstance(cause, OSError) else OSError(text)
        failure.errno = number
        raise failure from error
    finally:
        draft.unlink(missing_ok=True)


def finite_or_none(value: float | None) -> float | None:
    """Return a number as JSON can hold it, which has no infinity and no NaN."""
    return value if value is None or math.isfinite(value) else None
