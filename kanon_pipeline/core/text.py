"""Text files as people save them: which encoding is this?"""

import json
import re
from pathlib import Path
from typing import IO

from kanon_pipeline.core.errors import InputError


def unicode_encoding(stream: IO[bytes]) -> str:
    """The Unicode encoding that a file starts out in. A code page cannot be told from its bytes."""
    return json.detect_encoding(stream.read(4))


def read_text(path: Path, what: str, max_bytes: int) -> str:
    try:
        with path.open("rb") as stream:
            return decoded(stream, f"{what} {path}", max_bytes)
    except OSError as error:
        cause = error.strerror or "It is a pipe, and not a file"
        raise InputError(f"Cannot read {what} {path}: {cause}. Check the path.") from None


def decoded(stream: IO[bytes], title: str, max_bytes: int) -> str:
    """A small file's text, with plain line endings."""
    encoding, title = unicode_encoding(stream), title[0].upper() + title[1:]
    stream.seek(0)
    if len(content := stream.read(max_bytes + 1)) > max_bytes:
        raise InputError(
            f"{title} is over the limit of {max_bytes:,} bytes. Check that it is the right file."
        )
    try:
        text = content.decode(encoding)
    except UnicodeError:
        raise InputError(
            f"{title} is in neither UTF-8 nor UTF-16, so its encoding cannot be told for certain. "
            "Save it as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def without_password(url: str) -> str:
    """A URL with stars for a password, before its host or in a setting. Other text stays."""
    if "://" not in url:
        return url
    url = re.sub(r"^([\w+]+://[^:/]*):.*@", r"\1:***@", url)
    return re.sub(
        r"(?i)([?&;](\w*password|pwd|\w*secret|\w*token|odbc_connect)=)[^&]*", r"\1***", url
    )


def as_markdown(text: str) -> str:
    """A name or a label stays text: it can start no link, image, tag or table cell."""
    return re.sub(r"([\\`*\[\]<>|&~!#:@$]|\b_|_\b)", r"\\\1", " ".join(text.split()))
