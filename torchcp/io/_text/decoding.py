"""A file's text, as UTF-8 with plain line ends."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from .._contents import MAX_LINE_BYTES, ReadError
from .._files import read_bytes

_REMEDY = 'save it as UTF-8, or name its encoding, as in encoding="cp1252" or encoding="utf-16"'


@dataclass(frozen=True)
class Text:
    """The UTF-8 bytes of a file from one line on."""

    path: Path
    data: bytes
    offset: int = 0
    line: int = 1  # the number of the line at `offset`
    original: bytes = b""  # the whole file, as it is encoded
    encoding: str = "utf-8"

    def lines(self) -> Iterator[tuple[str, "Text"]]:
        """Each line, with the text that starts there."""
        rest = self
        while rest.offset < len(self.data):
            after = rest.skip(1)
            yield self.data[rest.offset : after.offset].decode(), rest
            rest = after

    def skip(self, lines: int) -> "Text":
        offset = self.offset
        for _ in range(lines):
            offset = self.data.find(b"\n", offset) + 1 or len(self.data)
        return replace(self, offset=offset, line=self.line + lines)

    def blocks(self, size: int) -> list[memoryview]:
        """One or more runs of whole lines, of about `size` bytes each."""
        cuts = [self.offset]
        while len(cuts) == 1 or cuts[-1] < len(self.data):
            cuts.append(self.data.find(b"\n", cuts[-1] + size) + 1 or len(self.data))
        return [memoryview(self.data)[start:end] for start, end in itertools.pairwise(cuts)]

    def with_plain_spaces(self) -> "Text":
        """The text with ordinary spaces for the no-break and typographic ones of pasted text."""
        if self.holds(b"\xc2") or self.holds(b"\xe2"):
            return self.without(rb"\xc2\xa0|\xe2\x80[\x80-\x8a\xaf]", b" ")
        return self

    def holds(self, part: bytes) -> bool:
        return self.data.find(part, self.offset) >= 0

    def without(self, pattern: bytes, replacement: bytes = b"") -> "Text":
        return replace(self, data=re.sub(pattern, replacement, self.data[self.offset :]), offset=0)

    def error(self, message: str, line: int | None = None) -> ReadError:
        return ReadError(f"{self.path}, line {line or self.line}: {message}")


def read_text(path: Path, encoding: str | None = None) -> Text:
    original = read_bytes(path)
    data = original if encoding is None and original.isascii() else _as_utf8(path, original, encoding)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    text = Text(path, data, original=original, encoding=encoding or "utf-8")
    if b"\0" in data:
        message = f"a NUL byte: the file is damaged, or is not {text.encoding} text; {_REMEDY}"
        raise text.error(message, _line_at(data, data.find(b"\0")))
    _check_line_lengths(text)
    return text


def _as_utf8(path: Path, data: bytes, encoding: str | None) -> bytes:
    """Without byte-order marks, which joined files have in the middle too."""
    try:
        return data.decode(encoding or "utf-8").replace("\ufeff", "").encode()
    except LookupError:
        raise ValueError(f"there is no text encoding {encoding!r}; try utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        message = f"the byte {data[error.start]:#x} is not {encoding or 'UTF-8'}; {_REMEDY}"
        raise Text(path, data).error(message, _line_at(data, error.start)) from None


def _line_at(data: bytes, offset: int) -> int:
    return 1 + (data.count(b"\n", 0, offset) or data.count(b"\r", 0, offset))


def _check_line_lengths(text: Text) -> None:
    start = 0
    while len(text.data) - start > MAX_LINE_BYTES:
        end = text.data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            raise text.error(f"longer than the limit of {MAX_LINE_BYTES:,} bytes", _line_at(text.data, start))
        start = end + 1
