"""Text as people save it, brought to UTF-8 with plain line ends."""

import codecs
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ..._base import warn
from .._contents import MAX_LINE_BYTES, ReadError, ReadWarning
from .._files import read_bytes

_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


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


def read_text(path: Path, encoding: str | None = None, *, labelled: bool = True) -> Text:
    """Read a file. Without labels, only comments can depend on the code page, so any will do."""
    data = original = read_bytes(path)
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    if not encoding and not data.isascii() and b"\0" not in data:
        encoding = _code_page(path, data) if labelled else None
        data = data if labelled else data.decode(errors="replace").encode()
    if encoding:
        data = _transcode(path, data, encoding)
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files have marks in the middle too
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    text = Text(path, data, original=original, encoding=encoding or "utf-8")
    if b"\0" in data:
        raise text.error("a NUL byte: the file is damaged or is not text", _line_at(data, data.find(b"\0")))
    _check_line_lengths(text)
    return text


def _line_at(data: bytes, offset: int) -> int:
    return 1 + (data.count(b"\n", 0, offset) or data.count(b"\r", 0, offset))


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators have a zero byte in UTF-16, always on the same side."""
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) // 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _transcode(path: Path, data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"there is no text encoding {encoding!r}; try utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        message = f"not valid {encoding} ({error.reason}); save the file as UTF-8, or pass its encoding="
        raise Text(path, data).error(message, _line_at(data, error.start)) from None


def _code_page(path: Path, data: bytes) -> str | None:
    """None for valid UTF-8. Else Windows-1252 with a warning, if the text looks Western."""
    try:
        data.decode()
        return None
    except UnicodeDecodeError as error:
        start = error.start
    line = _line_at(data, start)
    several_in_a_row = re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data)
    if several_in_a_row or not data.decode(errors="ignore").isascii():
        raise Text(path, data).error(
            f"the byte {data[start]:#x} is not UTF-8, and the file does not say which code page it is in; "
            'save it as UTF-8, or pass its encoding, as in encoding="cp1251"',
            line,
        )
    example = re.split(rb"[,;\t\r\n]", data[start : start + 20])[0].decode("cp1252")
    warn(
        f"{path}, line {line}: not UTF-8, so it was read as Windows-1252, which gives {example!r}; "
        'pass encoding="cp1252" to confirm that, or name another encoding',
        ReadWarning,
    )
    return "cp1252"


def _check_line_lengths(text: Text) -> None:
    start = 0
    while len(text.data) - start > MAX_LINE_BYTES:
        end = text.data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            raise text.error(f"longer than the limit of {MAX_LINE_BYTES:,} bytes", _line_at(text.data, start))
        start = end + 1
