"""From a text file's bytes to UTF-8."""

from __future__ import annotations

import codecs
import re

from opscale.errors import DataWarning, InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf]")
# Other scripts, read as Western, give runs of accented letters or symbols inside words.
_NOT_WESTERN = re.compile("[À-ÿ]{4}|[^\x00-\x7f\xa0]{5}|[^\\W\\d_][³¹¼½¾¿¯±¶¦¨\xb8÷¤][^\\W\\d_]")
_OPTION = 'such as encoding="cp1250" (--encoding cp1250)'


def as_utf8(content: bytes, source: str, encoding: str | None) -> tuple[bytes, str]:
    """The text as UTF-8 with no mark, and the encoding that it had."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is not None:
        try:
            "".encode(encoding)
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"There is no encoding {encoding!r}. Name one {_OPTION}.") from error
    encoding = marked or encoding or _wide(content[:2000])
    if encoding is None and content.isascii():
        return _cleaned(content, source), "UTF-8"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:
            _refuse_binary(content, source)
        western = None if encoding else _western(content)
        if western is None:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} of {source} is not {encoding or 'UTF-8'} text. Save the file as "
                f"CSV UTF-8, or name its encoding, {_OPTION}. Windows uses cp1252 for Western "
                "and cp1250 for Central European text, cp1251 for Cyrillic, cp932 for Japanese, "
                "gbk for Chinese and cp949 for Korean."
            ) from error
        text, encoding = western, "cp1252"
        word = re.search(r"\w*[^\x00-\x7f]\w*", text[max(error.start - 20, 0) : error.start + 20])
        warn(
            DataWarning(
                f"{source} is not UTF-8, so it was read as Western European text (cp1252), which "
                f"gives {word[0] if word else ''!r}. If that is wrong, name its "
                f"encoding, {_OPTION}."
            )
        )
    if encoding is not None:
        content = text.removeprefix("\ufeff").encode("utf-8", "replace")
    return _cleaned(content, source), (encoding or "utf-8").replace("utf", "UTF")


def _wide(head: bytes) -> str | None:
    """UTF-16 with no mark shows itself by a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _western(content: bytes) -> str | None:
    if _UTF8_LETTER.search(content):
        return None
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        return None
    return None if _NOT_WESTERN.search(text) else text


def _refuse_binary(content: bytes, source: str) -> None:
    head = content[:4000]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise InputError(f"{source} is not a text file or a workbook. Save it as CSV or XLSX.")


def _cleaned(content: bytes, source: str) -> bytes:
    _refuse_binary(content, source)
    # Old exports pad with NUL, at which the parser would cut a cell, and end with Ctrl-Z.
    return (content.replace(b"\0", b" ") if b"\0" in content else content).removesuffix(b"\x1a")
