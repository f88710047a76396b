"""The one place where the bytes of users' files become text."""

import codecs
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from dyadkey.protocol.errors import InputError, printable

MAX_TOML_BYTES = 2**20
MAX_TOML_DEPTH = 16

_BYTE_ORDER_MARKS = {  # that of UTF-32-LE begins with that of UTF-16-LE, so it comes first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# A CRLF that went through several serial drivers has several CRs, and is still one line end.
_MAX_RETURNS = 8
_LINE_END = re.compile(rf"\r{{1,{_MAX_RETURNS}}}\n|\r")
_ANY_LINE_END = re.compile(rf"{_LINE_END.pattern}|\n")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_LOOKALIKES = str.maketrans(
    {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # the full-width forms
    | dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys(_INVISIBLE, "")
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decode stray bytes as Windows-1252. All code pages agree on digits and separators."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("dyadkey.legacy", _as_windows_1252)


def decode_stream(chunks: Iterable[bytes], like: bytes = b"") -> Iterator[str]:
    """Yield text with `\\n` line ends and no byte-order mark, at least once for each chunk.

    For a part from the middle of a file, `like` is the file's start, which shows the encoding.
    """
    return _unify_line_ends(text.replace("\ufeff", "") for text in _decode(iter(chunks), like))


def decode(data: bytes, like: bytes = b"") -> str:
    return "".join(decode_stream([data], like))


def offset_of_line(head: bytes, number: int) -> int:
    """Return the byte at which a line starts, or the length of `head` if the line is beyond it."""
    encoding = _encoding_of(head).replace("utf-8", "latin-1")  # one character for each byte
    text = head.decode(encoding, "replace")
    starts = chain([0], (found.end() for found in _ANY_LINE_END.finditer(text)))
    start = next(islice(starts, number - 1, None), None)
    return len(head) if start is None else len(text[:start].encode(encoding))


def plain(text: str) -> str:
    """Undo what word processors and input methods do to signs, spaces and digits."""
    return text.replace("\x1a", "") if text.isascii() else text.translate(_LOOKALIKES)


def read_text(path: Path, limit: int) -> str:
    """Return the text of a file, which may have at most `limit` bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if len(data) > limit:
        raise InputError(f"{name_of(path)}: the file is over the limit of {limit >> 20} MiB")
    return decode(data)


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path, MAX_TOML_BYTES), name_of(path))


def parse_toml(text: str, name: str, decimals: Callable[[str], Any] = float) -> dict[str, Any]:
    too_deep = InputError(f"{name}: keys or lists are nested more than {MAX_TOML_DEPTH} deep")
    # tomllib takes quadratic time and memory over a key such as a.a.a.a
    key_part = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\."""
    if re.search(rf"(?m)(?:^|[\[{{,])(?:{key_part}){{{MAX_TOML_DEPTH}}}", text):
        raise too_deep
    try:
        try:
            table = tomllib.loads(text, parse_float=decimals)
        except tomllib.TOMLDecodeError:
            table = tomllib.loads(plain(text), parse_float=decimals)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name}: {_explain(error, text)}") from None
    except RecursionError:
        raise too_deep from None
    except (ValueError, ArithmeticError):
        raise InputError(f"{name}: a number has too many digits") from None
    if _deeper_than(table, MAX_TOML_DEPTH):
        raise too_deep
    return table


def name_of(path: Path) -> str:
    return printable(str(path))


def unreadable(path: Path, error: OSError | ValueError) -> InputError:
    return InputError(f"{name_of(path)}: {why_unreadable(error)}")


def why_unreadable(error: OSError | ValueError) -> str:
    if isinstance(error, FileNotFoundError):
        return "no such file"
    if isinstance(error, IsADirectoryError):
        return "this is a folder; name a file"
    return f"cannot be read: {getattr(error, 'strerror', None) or error}"


def _decode(chunks: Iterator[bytes], like: bytes) -> Iterator[str]:
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= 4 or (len(head) >= 2 and head.isascii() and b"\0" not in head):
            break
        yield ""
    encoding = _encoding_of(like or head)
    errors = "dyadkey.legacy" if encoding == "utf-8" else "replace"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    for chunk in chain([head], chunks):
        yield decoder.decode(chunk)
    yield decoder.decode(b"", final=True)


def _encoding_of(head: bytes) -> str:
    for start, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(start):
            return encoding
    if head[:2].count(0) == 1 and len(head) > 1:  # UTF-16 that starts with a Latin letter
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8"


def _unify_line_ends(texts: Iterable[str]) -> Iterator[str]:
    returns = 0  # CRs at the end of the text so far, for which one line end has been given
    for piece in texts:
        text = "\r" * returns + piece
        given = min(returns, 1)
        returns = min(len(text) - len(text.rstrip("\r")), _MAX_RETURNS)
        text += "\n" if returns else ""
        if "\r" in text:
            simple = text.replace("\r\n", "\n")
            text = _LINE_END.sub("\n", text) if "\r" in simple else simple
        yield text[given:]


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Explain a TOML error without quoting the line, which may hold a password."""
    found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.DOTALL)
    if not found:
        return f"not valid TOML: {printable(str(error))}"
    cause, number = found[1], int(found[2])
    line = text.split("\n")[number - 1]
    hint = ""
    if re.match(r"\s*[\w.-]+\s*:", line):
        hint = "; write name = value"
    elif cause == "Cannot overwrite a value":
        hint = "; this key is set twice"
    elif re.search(r"(?i)=\s*(true|false|yes|no|on|off)\b", line):
        hint = "; write true or false, in lower case"
    elif re.search(r"=\s*[^\W\d]", line):
        hint = '; put text in quotes, as in name = "text"'
    elif "\\" in line:
        hint = "; write / in a path, not \\"
    elif re.search(r"=\s*-?\d+[, ]\d", line):
        hint = "; write numbers as 1000 or 0.5, and lists as [1, 2]"
    return f"line {number}: not valid TOML: {printable(cause)}{hint}"


def _deeper_than(table: dict[str, Any], depth: int) -> bool:
    level: list[Any] = [table]
    for _ in range(depth):
        level = [
            item
            for parent in level
            for item in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(item, dict | list)
        ]
    return bool(level)
