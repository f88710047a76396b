"""Text: a table, runs of values, strings of bits, or JSON lines under another name."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.samples.arrays import MAX_WIDTH, refuse_endless
from dyadkey.samples.columns import ALL
from dyadkey.samples.formats.json_lines import JsonLines
from dyadkey.samples.reading import MAX_VALUES, Reading
from dyadkey.samples.text.fields import MAX_LINE, is_comment, is_missing
from dyadkey.samples.text.header import delimiter_of, filled, names_in, uncommented
from dyadkey.samples.text.layout import Head
from dyadkey.samples.text.lines import Runs, WholeLines, read_lines, texts_of
from dyadkey.samples.text.table import Columns, Table, split
from dyadkey.samples.types import NOTHING, Piece

MAX_TRANSPOSED = 2**25  # characters
_MAX_LINE_WIDTH = MAX_WIDTH // 4  # so that a line stays within the limit of a row


def read(chunks: Iterator[bytes], reading: Reading) -> Iterator[Piece]:
    texts = texts_of(chunks, reading)
    return read_text(_transposed(texts, reading) if reading.options.transpose else texts, reading)


def read_text(texts: Iterator[str], reading: Reading) -> Iterator[Piece]:
    head, layout = Head(reading), None
    for text in texts:
        if layout := head.feed(text):
            break
        yield NOTHING
    if not (layout := layout or head.finish()):
        return
    body, parser = chain([head.text_from(layout.start)], texts), layout.parser
    reading.line = layout.start
    if isinstance(parser, Columns):
        if parser.header and names_in(uncommented(parser.header), parser.delimiter):
            reading.header = parser.header
        yield from Table(parser, reading).read(body)
    elif isinstance(parser, JsonLines):
        reading.format = "jsonl"
        yield from parser.read(body)
    elif isinstance(parser, Runs) and reading.options.column == ALL and reading.limit:
        yield from _rows_if_even(read_lines(body, parser, reading), reading)
    elif isinstance(parser, Runs) and reading.options.column == ALL and reading.width:
        yield from _rows_of_the_plan(body, parser, reading)
    else:
        reading.cuts = "lines"
        reading.note("one run of values" if isinstance(parser, Runs) else "strings of bits")
        yield from read_lines(body, parser, reading)


def _rows_if_even(pieces: Iterator[Piece], reading: Reading) -> Iterator[Piece]:
    """Of a whole recording: each line is a row if all are equally long, and else each value is."""
    held, count, rows, failure = [], 0, 0, None
    try:
        for piece in pieces:
            if piece and piece.lines is not None:
                held.append(piece)
                count, rows = count + len(piece), rows + int(np.count_nonzero(np.diff(piece.lines)))
            if count > MAX_VALUES or rows > (reading.limit or 0):
                break  # this is enough, though its last line may be unfinished
            yield NOTHING
    except InputError as error:
        failure = error
    if held:
        values = np.concatenate([piece.values for piece in held])
        lines = np.concatenate([piece.lines for piece in held if piece.lines is not None])
        starts = np.flatnonzero(np.diff(lines, prepend=0))
        widths = np.diff(starts, append=len(lines))[lines[starts] < reading.line]
        if len(widths) > 1 and 1 < widths.min() == widths.max() <= _MAX_LINE_WIDTH:
            table = values[: widths.sum()].reshape(len(widths), -1)
            reading.columns = tuple(str(place + 1) for place in range(table.shape[1]))
            yield Piece(table, None, lines[starts[: len(table)]])
        else:
            reading.note("one run of values, as its lines are not rows of one width")
            yield Piece(values, None, lines)
    if failure:
        raise failure


def _rows_of_the_plan(texts: Iterator[str], parser: Runs, reading: Reading) -> Iterator[Piece]:
    """Each line is a row if the first is as wide as the plan's rows, and else each value is."""
    start = ""
    for text in texts:
        if "\n" in (start := start + text) or len(start) > MAX_LINE:
            break
        yield NOTHING
    texts, reading.cuts = chain([start], texts), "lines"
    width = 0
    with suppress(InputError):  # it is raised again below, with its line
        width = len(parser.whole(start.partition("\n")[0]))
    if width != (reading.width or 0) * (1 + reading.options.iq):
        reading.note("one run of values")
        yield from read_lines(texts, parser, reading)
        return
    for block in WholeLines(texts, reading):
        rows, numbers, failure = [], [], None
        for line in block.split("\n")[:-1]:
            try:
                if len(values := parser.whole(line)) not in (0, width):
                    raise InputError(f"the row has {len(values)} values, not {width}: mend it")
            except InputError as error:
                failure = reading.fault(reading.line, error)
                break
            rows += [values] * bool(len(values))
            numbers += [reading.line] * bool(len(values))
            reading.line += 1
        yield Piece(np.array(rows), None, np.array(numbers)) if rows else NOTHING
        if failure:
            raise failure


def _is_word(field: str) -> bool:
    return bool(re.match(r"\W*[^\W\d]", field)) and not is_missing(field)


def _transposed(texts: Iterator[str], reading: Reading) -> Iterator[str]:
    """The text with its columns as lines, so that names in its first column become a header."""
    refuse_endless(reading, "with --transpose, a file")
    reading.seekable = False
    whole = io.StringIO()
    for text in texts:
        if whole.tell() + whole.write(text) > MAX_TRANSPOSED:
            raise InputError(
                f"with --transpose, the limit is {MAX_TRANSPOSED >> 20} MiB of text: "
                "save the file with one measurement a line"
            )
        yield ""
    rows: list[list[str]] = []
    delimiter = ","
    for number, line in enumerate(whole.getvalue().split("\n"), 1):
        if is_comment(line) or not line.strip(" \t,;|"):
            continue
        delimiter = delimiter if rows else delimiter_of(line)
        fields = split(line, delimiter)
        if not rows and 2 * sum(bool(re.match(r"\W*\d", f)) for f in fields) <= filled(fields):
            continue  # a title, or names for the measurements
        width = len(rows[0]) if rows else filled(fields)
        if filled(fields) > width or len(fields) < width:
            cause = f"the line has {filled(fields)} fields, not {width}: mend it"
            raise reading.fault(number, InputError(cause))
        if rows and _is_word(fields[0]) != _is_word(rows[0][0]):  # a damaged sample is no name
            cause = "it starts with a word and the first line with a number, or the reverse"
            raise reading.fault(number, InputError(f"{cause}: give every line a name, or none"))
        rows.append(fields[:width])
    reading.unit = "column"
    reading.note("transposed")
    out = io.StringIO()
    writer = csv.writer(out, delimiter=";" if delimiter == ";" else "\t", lineterminator="\n")
    writer.writerows(zip(*rows, strict=True))
    out.seek(0)
    yield from iter(lambda: out.read(MAX_LINE), "")
