"""Tells a file's format from its name and first bytes, and sets up the stages that read it."""

import re
import zlib
from collections.abc import Callable, Generator, Iterator
from itertools import chain
from pathlib import PurePath

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.samples import npy
from dyadkey.samples.decoding import decode, decode_stream, plain
from dyadkey.samples.hex_dump import read_hex
from dyadkey.samples.layout import read_text
from dyadkey.samples.options import Format, ReadOptions
from dyadkey.samples.order import in_order
from dyadkey.samples.source import CHUNK
from dyadkey.samples.types import NOTHING, Piece

_HEAD = 256  # bytes that a guess may rest on
_GZIP = b"\x1f\x8b\x08"
_FOREIGN = {
    b"PK\x03\x04": "a zip archive, .npz file or spreadsheet: save it as CSV or .npy, or unpack it",
    b"\xd0\xcf\x11\xe0\xa1\xb1": "an Excel workbook: save it as CSV",
    b"\xfd7zXZ\0": "compressed with xz: unpack it, or use gzip",
    b"BZh91AY&SY": "compressed with bzip2: unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it, or use gzip",
    b"\x89HDF\r\n": "an HDF5 file: save the samples as .npy or CSV",
    b"MATLAB 5.0": "a MATLAB file: save the samples as .npy or CSV",
    b"RIFF": "a WAV file: save the samples as .npy or CSV",
    b"PAR1": "a Parquet file: save the samples as .npy or CSV",
    _GZIP: "compressed twice: unpack it once",
}
_BY_SUFFIX: dict[str, Format] = {
    ".csv": "text",
    ".tsv": "text",
    ".txt": "text",
    ".log": "text",
    ".hex": "hex",
    ".npy": "npy",
}
_BINARY_SUFFIXES = {".bin", ".raw", ".bits"}
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f]")


def parse(chunks: Iterator[bytes], name: str, options: ReadOptions, bits: bool) -> Iterator[Piece]:
    """`bits` says whether binary data of no stated format is packed bits or bytes."""
    head, chunks = yield from _peek(chunks, lambda head: not _GZIP.startswith(head))
    if head.startswith(_GZIP):
        chunks = _gunzip(chunks)
    suffix = PurePath(name.lower().removesuffix(".gz")).suffix
    stated = options.format or _BY_SUFFIX.get(suffix)
    if options.column is not None or options.index is not None:
        stated = stated or "text"

    head, chunks = yield from _peek(chunks, lambda head: _settles(head, stated))
    if not head:
        return
    form = options.format or _recognise(head) or stated or _guess(head, suffix, bits)
    if form != "text" and (options.column, options.index) != (None, None):
        raise InputError(f"--column and --index are for text, and this is read as --format {form}")
    pieces = _read_as(form, chunks, options)
    yield from pieces if options.index is None else in_order(pieces)


def _read_as(form: Format, chunks: Iterator[bytes], options: ReadOptions) -> Iterator[Piece]:
    if form == "npy":
        return npy.read_npy(chunks)
    if form == "bytes":
        return (Piece(np.frombuffer(chunk, np.uint8)) for chunk in chunks)
    if form == "bits":
        return (Piece(np.unpackbits(np.frombuffer(chunk, np.uint8))) for chunk in chunks)
    texts = chain(map(plain, decode_stream(chunks)), ["\n"])  # the end of the file ends a line
    return read_hex(texts) if form == "hex" else read_text(texts, options)


def _peek(
    chunks: Iterator[bytes], enough: Callable[[bytes], bool]
) -> Generator[Piece, None, tuple[bytes, Iterator[bytes]]]:
    """Returns the first bytes, and the chunks from their start again."""
    seen = b""
    for chunk in chunks:
        seen += chunk
        if len(seen) >= _HEAD or enough(seen):
            break
        yield NOTHING
    return seen[:_HEAD], chain([seen], chunks)


def _settles(head: bytes, stated: Format | None) -> bool:
    """Whether no further bytes could change the format, so that a slow source need not wait."""
    if any(magic.startswith(head) for magic in (npy.MAGIC, *_FOREIGN)):
        return False
    if stated:
        return True
    return len(head) >= 4 and max(head) > 1 and bool(_CONTROL.search(decode(head)))


def _recognise(head: bytes) -> Format | None:
    for magic, advice in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"this is {advice}")
    return "npy" if head.startswith(npy.MAGIC) else None


def _guess(head: bytes, suffix: str, bits: bool) -> Format:
    text = decode(head)
    if not _CONTROL.search(text):
        mostly_ascii = 2 * len(text.encode("ascii", "ignore")) > len(text)
        numeric = re.search(r"\d[\s,;]|[,;\s]\d|^[0-9a-fA-F]{8}", text)
        if suffix not in _BINARY_SUFFIXES:
            if re.fullmatch(r"[\s0-9a-fA-F]{32,}", text) and re.search("[a-dfA-DF]", text):
                return "hex"
            if mostly_ascii and numeric:
                return "text"
            if mostly_ascii:
                raise InputError("this could be text or binary: give --format text, bits or bytes")
        elif numeric and text.isascii() and len(text) >= 16:
            raise InputError(
                "named as binary, but it looks like text: give --format text, hex, bits or bytes"
            )
    if bits and max(head) == 1 and head.count(1) >= 16:
        raise InputError(
            "every byte at the start is 0 or 1: give --format bytes for one sample a byte, "
            "or --format bits for eight"
        )
    return "bits" if bits else "bytes"


def _gunzip(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Unpacks one chunk's worth at a time, however well the data was compressed."""
    member = zlib.decompressobj(wbits=31)
    for data in chunks:
        unpacked = b""
        while data or (len(unpacked) == CHUNK and not member.eof):
            if member.eof:  # `gzip >>` appends another member, and some tools pad with zeros
                if not (data := data.lstrip(b"\0")):
                    break
                member = zlib.decompressobj(wbits=31)
            try:
                unpacked = member.decompress(data, CHUNK)
            except zlib.error:
                raise InputError("the gzip data is damaged: copy the file again") from None
            data = member.unused_data if member.eof else member.unconsumed_tail
            yield unpacked
        yield b""
    if not member.eof:
        raise InputError("the gzip data is cut short: copy the file again, or use --follow")
