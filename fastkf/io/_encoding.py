"""From bytes to text."""

import codecs
import re
import warnings

from fastkf._errors import FastKFWarning, InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,40}")
_SIGNS = "€£¥°§©®µ²³¼½¾±×·–—‘’“”«»…\xa0"
_HINT = 'Name it, as in encoding="cp1252" (Western), "cp1250" (Central European) or "cp1251".'


def decode(raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    chosen = encoding or marked or _unmarked_utf16(raw[:4096])
    try:
        text = raw.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"There is no text encoding {encoding!r}. {_HINT}") from None
    except UnicodeDecodeError as error:
        if chosen is not None:
            raise InputError(f"{_line(raw, error.start)} is not valid {chosen}.") from None
        text = _from_code_page(raw)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS marks the end of a file
    if "\0" in text:
        raise InputError("It is not text, nor an xlsx, Stata or Parquet file.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _line(raw: bytes, position: int) -> str:
    return f"Line {len(raw[: position + 1].splitlines())}"


def _from_code_page(raw: bytes) -> str:
    """Western European, if every word makes sense so. Nothing in a file names its code page."""
    if b"\0" in raw:
        return "\0"
    doubtful = None
    for word in dict.fromkeys(_WORD.findall(raw)):
        western = word.decode("cp1252", "replace")
        if not _looks_western(western) or _is_utf8(word):
            raise InputError(
                f"{_line(raw, raw.index(word))} is not UTF-8, and its code page is not clear: it "
                f"may say {western!r}. {_HINT}"
            )
        other = word.decode("cp1250", "replace")
        if other != western and any(c.isalpha() and not c.isascii() for c in western):
            doubtful = doubtful or (western, other)
    if doubtful:
        warnings.warn(
            "The file is not UTF-8, and is read as Western European: {!r}, not {!r}. ".format(
                *doubtful
            )
            + _HINT,
            FastKFWarning,
            stacklevel=5,
        )
    return raw.decode("cp1252")


def _is_utf8(word: bytes) -> bool:
    """A file that mixes UTF-8 with a code page has no right reading."""
    return "\ufffd" not in word.decode("utf-8", "replace")


def _looks_western(word: str) -> bool:
    if re.search(r"[A-Za-z][^\x00-\x7f\w’–—\xa0·×°…]+[a-z]|[A-Za-z][¼½¾²³][a-z]", word):
        return False  # a sign inside a word
    for part in re.split(f"[{_SIGNS}]", word):
        foreign = sum(not letter.isascii() for letter in part)
        if foreign and not (part.isalpha() and (foreign < len(part) or len(part) == 1)):
            return False
        if re.search("[a-z][À-ÞŠŽŒ]|Ÿ|[^\x00-\x7f]{4}", part):
            return False
    return True
