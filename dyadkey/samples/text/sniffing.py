"""Decides the layout of a text from its first lines.

One of three searches, chosen by the flags, finds the line at which the data starts. The first rows
then show the width, the decimal mark and the kind of index. Each decision rests on a fixed prefix
of the text, so it is the same however the text arrives.
"""

import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeAlias

from dyadkey.protocol.errors import InputError
from dyadkey.samples.columns import (
    ALL,
    by_name,
    conditions,
    first_place,
    may_be_sample,
    side_columns,
)
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.positions import line_at, line_start
from dyadkey.samples.request import Damage, ReadRequest, damage
from dyadkey.samples.text.cells import Cells, is_lost
from dyadkey.samples.text.fields import (
    MAX_LINE,
    THOUSANDS,
    bare,
    has_decimal_comma,
    is_comment,
    is_missing,
    is_number,
    without_comment,
)
from dyadkey.samples.text.header import (
    GLANCE,
    MIN_RUN,
    SplitLine,
    delimiter_of,
    filled,
    find_header,
    fits,
    has_number_in_column,
    is_bit_string,
    is_blank,
    is_data,
    is_words,
    names_in,
    no_such_column,
    split_line,
    with_lost_as_zeros,
)
from dyadkey.samples.text.indices import (
    SEVERAL_ROWS,
    TIME,
    date_order,
    has_numeric_date,
    index_kind,
    rows_needed,
)
from dyadkey.samples.text.json_lines import (
    JsonLines,
    first_json_row,
    has_columns,
    is_garbled,
    is_object,
)
from dyadkey.samples.text.layout import BIT_STRINGS, JSON, RUN, TABLE, Layout
from dyadkey.samples.text.lines import TOO_LONG, TORN, Runs
from dyadkey.samples.text.table import TableColumns, TableParser, split, uncommented

MAX_HEAD_LINES = 1000  # above the first sample
MAX_HEAD = 2**20  # characters in those lines
_MAX_LOST = 1000  # rows of lost readings, while the width is not yet known
_ALWAYS_KEPT = 100  # lines at the start of the text, and of its data
_FITTING = 3  # rows with an index that fit an inherited header, after which it applies
_PATIENCE = 8  # rows of numbers, after which no header is expected
_MAX_EVIDENCE = 500  # lines from elsewhere in the file that are parsed

NumberedLines: TypeAlias = dict[int, str]


class MoreLines(NamedTuple):
    """The layout is not clear yet."""

    kept: NumberedLines
    """The lines that still matter. Any number of lines may hold no row, so those are let go."""
    damaged: Sequence[Damage] = ()
    """The damaged rows among the lines that were let go."""


def sniff_layout(
    lines: NumberedLines,
    unfinished: tuple[int, str] | None,
    request: ReadRequest,
    elsewhere: Sequence[str] = (),
) -> Layout | MoreLines:
    """Return the layout of a text that starts with these lines, or ask for more of them.

    `unfinished` is the number and the start of the next line, or None if the text has ended.
    `elsewhere` are lines from all over a regular file, which may show the decimal mark and the
    order of dates.
    """
    options, ended = request.options, unfinished is None
    if request.format == "jsonl":
        found: Layout | MoreLines = Layout(JSON)
    elif by_name(options):
        found = _search_by_name(lines, ended, request)
    elif options.where:
        found = _search_by_filter(lines, ended, request)
    else:
        found = _search_for_numbers(lines, unfinished, request)
    if isinstance(found, MoreLines):
        return found
    found = replace(found, flags=_checksum(request))
    elsewhere = elsewhere[found.first_line :]
    if found.kind in (TABLE, JSON):
        return _with_facts_of_rows(found, lines, ended, request, elsewhere)
    return _with_facts_of_run(found, lines, unfinished, request, elsewhere)


def row_parser(
    layout: Layout, lines: NumberedLines, request: ReadRequest
) -> TableParser | JsonLines:
    """Return the parser for a table or for JSON lines. `lines` are those that were sniffed."""
    if layout.kind == JSON:
        return JsonLines(layout, lines[layout.first_line], request)
    header, title = lines.get(layout.header_line, layout.header), lines.get(layout.title_line)
    return TableParser(layout, header and header.rpartition("\0")[2], title, request)


def damage_above(layout: Layout, lines: NumberedLines, request: ReadRequest) -> Iterator[Damage]:
    """Report the torn and garbled lines that were passed over on the way to the first row."""
    for number, line in islice(lines.items(), _ALWAYS_KEPT):
        if number >= layout.first_line:
            return
        if request.format == "jsonl":
            is_damaged = is_garbled(line, request.options)
        else:
            is_damaged = _intact(number, line, request) is None
        if is_damaged:
            yield damage(line_start(number), request.at_line(number, InputError(TORN)))


def _search_by_name(lines: NumberedLines, ended: bool, request: ReadRequest) -> Layout | MoreLines:
    """Find the header or the JSON object that has the flags' names, or else inherit a header."""
    options, earlier = request.options, request.inherited
    inherited = find_header(earlier.header, options, True) if earlier.header else None
    titles: NumberedLines = {}
    fitting: list[int] = []  # the lines that fit the inherited header
    head, is_full = _head(lines)
    for number, text in head.items():
        if (line := _intact(number, text, request)) is None:
            continue
        above, title = _last(titles)
        if is_object(line) and is_object(title) and above == number - 1:
            return Layout(JSON, first_line=above)
        if not is_comment(line) and has_columns(line, options):
            return Layout(JSON, first_line=number)
        if not is_object(line) and (columns := find_header(line, options)):
            return _under_header(columns, line, number, number + 1)
        if is_blank(line) or is_comment(line):
            continue
        row = with_lost_as_zeros(line, options.missing)
        if title and (columns := find_header(title, options, True)) and fits(row, columns):
            return _under_header(columns, title, above, number)
        if inherited and fits(row, inherited):
            fitting.append(number)
        titles[number] = line
        if _no_header_will_come(list(titles.values()), len(fitting), request):
            break
    else:
        if not (is_full or (ended and titles)):
            return MoreLines(lines)
        if is_object(_last(titles)[1]):
            return Layout(JSON, first_line=_last(titles)[0])
    if not (inherited and earlier.header and fitting):
        raise no_such_column(titles.values(), options)
    row_fields = SplitLine(inherited.delimiter, split(titles[fitting[0]], inherited.delimiter))
    start = _first_row_among(titles, fitting[0], row_fields, inherited.selection.values[0], request)
    return _under_header(inherited, earlier.header, 0, start)


def _no_header_will_come(titles: list[str], fitting: int, request: ReadRequest) -> bool:
    """Return whether enough lines look like rows. `fitting` counts those that fit a header."""
    if len(titles) > _PATIENCE and all(map(is_data, titles[-_PATIENCE:])):
        return True
    if request.tolerant:
        return fitting >= _FITTING
    # A whole layout, unlike a bare header, tells how far down this logger puts its header.
    return bool(request.inherited.flags) and fitting > _PATIENCE + request.inherited.header_line


def _search_by_filter(
    lines: NumberedLines, ended: bool, request: ReadRequest
) -> Layout | MoreLines:
    """Find the first line that passes a --where by number. Any number of lines may fail it."""
    options, header = request.options, 0
    filters = [(int(each.column) - 1, each) for each in conditions(options)]
    rows: dict[int, SplitLine] = {}
    for number, text in lines.items():
        if (line := _intact(number, text, request)) is None:
            continue
        if layout := _under_name_like_range(number, line, options):
            return layout
        if is_blank(line) or is_comment(line):
            header = header or (number if line.strip() else 0)
            continue
        row = split_line(line, options)
        if all(at < len(row.fields) and each.holds(row.fields[at]) for at, each in filters):
            rows[number] = row
            if _shape_is_clear(rows, request) or len(rows) >= MAX_HEAD_LINES:
                break
        elif len(row.fields) > 1 and row.delimiter != " " and names_in(line, row.delimiter):
            header = number
    else:
        if not ended:
            needed = {header, *rows}
            return MoreLines({n: t for n, t in lines.items() if n <= _ALWAYS_KEPT or n in needed})
        if not rows:
            raise no_such_column([], options)
    return _table(rows[max(rows)], min(rows), (header, lines.get(header, "")), {}, request)


def _search_for_numbers(
    lines: NumberedLines, unfinished: tuple[int, str] | None, request: ReadRequest
) -> Layout | MoreLines:
    """Find the first line of numbers, or of JSON, where no flag names a column or filters lines."""
    options = request.options
    has_columns_flags = options.transpose or bool(side_columns(options))
    every_value = options.column == ALL and not has_columns_flags
    is_table = has_columns_flags or options.column not in (None, ALL)
    titles: NumberedLines = {}
    rows: dict[int, SplitLine] = {}
    short_run = None  # a line of a few numbers is a run if it is the only one, and else unclear
    head, is_full = _head(lines)
    for number, text in [*head.items(), *([unfinished] if unfinished and not is_full else [])]:
        if len(text) > GLANCE and not (is_table or short_run):
            start = text[:GLANCE]  # a run need never end its line, so its start must decide
            if _is_long_run(start, every_value, _above(lines, number, request)[1]):
                return _run(start, number, titles, request)
        if number not in head or (line := _intact(number, text, request)) is None:
            continue
        if is_object(line):
            above, title = _last(titles)
            if is_object(title) and above == _above(lines, number, request)[0]:
                return Layout(JSON, first_line=above)
            titles[number] = line  # by itself, an object may be a title
            continue
        if layout := _under_name_like_range(number, line, options):
            return layout
        if is_blank(line) or is_comment(line):
            continue
        if short_run:
            raise request.at_line(short_run.first_line, InputError(_FEW_NUMBERS))
        row = with_lost_as_zeros(line, options.missing)
        if not (is_data(row) or has_number_in_column(row, options)):
            if not rows:
                titles[number] = line
        elif is_table:
            rows[number] = split_line(row, options)
            if _shape_is_clear(rows, request):
                break
        elif every_value:
            return _run(row, number, titles, request)
        elif layout := _without_flags(row, number, _above(lines, number, request), titles, request):
            return layout
        else:
            short_run = _run(row, number, titles, request)
    else:
        if not (is_full or (unfinished is None and (rows or titles or short_run))):
            return MoreLines(lines)
    if rows:
        row_fields, start_line = rows[max(rows)], min(rows)
        if (place := first_place(options.column or "")) is not None:
            start_line = _first_row_among(titles, start_line, row_fields, place, request)
        titles = {number: title for number, title in titles.items() if number < start_line}
        return _table(row_fields, start_line, _above(lines, start_line, request), titles, request)
    if is_object(_last(titles)[1]):
        return Layout(JSON, first_line=_last(titles)[0])
    if not short_run:
        raise no_such_column(titles.values(), options)
    return short_run


_FEW_NUMBERS = (
    "a few numbers a line, and no names above them. If they are columns, choose one, as in "
    "--column 2; if each is a sample, give --column all; if the commas are decimal, put a name on "
    "a line above"
)
_TITLE_OR_SAMPLE = (
    "this is either a title or a missing or damaged first sample: "
    "put # before a title, or mend the sample"
)


def _without_flags(
    line: str, number: int, above: tuple[int, str], titles: NumberedLines, request: ReadRequest
) -> Layout | None:
    """Judge the first line of numbers when no flag is given. Return None if it has a few values."""
    line = without_comment(line)
    delimiter = delimiter_of(line)
    fields = split(line, delimiter)
    if _names_for(above[1], delimiter, len(fields)):
        return _table(SplitLine(delimiter, fields), number, above, titles, request)
    count = sum(not re.fullmatch(r"[\s&]*", field) for field in fields)
    if _is_run(line, count):
        return _run(line, number, titles, request)
    title_line, title = _last(titles)
    header = title or request.inherited.header
    if count > 1 and not (header and re.fullmatch(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", line)):
        return None
    _refuse_doubtful_title(titles, request)
    delimiter = delimiter if count <= 1 < len(fields) else "\t"  # the others are padding
    return Layout(TABLE, delimiter, _if_safe(header, delimiter), title_line, first_line=number)


def _run(line: str, number: int, titles: NumberedLines, request: ReadRequest) -> Layout:
    _refuse_doubtful_title(titles, request)
    if is_bit_string(line):
        return Layout(BIT_STRINGS, first_line=number)
    return Layout(RUN, delimiter_of(line[:GLANCE]), first_line=number)


def _table(
    row: SplitLine, start: int, above: tuple[int, str], titles: NumberedLines, request: ReadRequest
) -> Layout:
    """Return the layout of a table of such rows, whose header may be the line `above` them."""
    names = _names_for(above[1], row.delimiter, len(row.fields))
    header_line, header = above if names else _last(titles)
    layout = Layout(
        TABLE,
        row.delimiter,
        _if_safe(header, row.delimiter),
        header_line,
        named=bool(names),
        title_line=_last(titles)[0],
        first_line=start,
        fields=len(names or row.fields),
        filled=filled(names or row.fields),
        tagged=row.tagged,
    )
    TableColumns.of(layout, header, request.options)  # a flag that does not fit is named first
    _refuse_doubtful_title(titles, request)
    return layout


def _under_header(columns: TableColumns, header: str, header_line: int, start: int) -> Layout:
    return Layout(
        TABLE,
        columns.delimiter,
        _if_safe(header, columns.delimiter),
        header_line,
        named=True,
        first_line=start,
        fields=len(columns.names),
        filled=columns.names.filled,
    )


def _under_name_like_range(number: int, line: str, options: ReadOptions) -> Layout | None:
    """Return a layout if this line is a header in which --column 400-500 is a column's name."""
    spec = options.column or ""
    if re.fullmatch(r"\d+-\d+", spec) and spec in line and (columns := find_header(line, options)):
        return _under_header(columns, line, number, number + 1)
    return None


def _first_row_among(
    titles: NumberedLines, start: int, row: SplitLine, place: int, request: ReadRequest
) -> int:
    """Return the line at which a table starts, which is above `start` if titles there are rows.

    A row looks like a title if its text has another delimiter in it, or if it lost its sample, as
    `node,` above `node,-68` did. The latter is told by a field that it shares with `row`.
    """
    for number in sorted((number for number in titles if number < start), reverse=True):
        fields = split(titles[number], row.delimiter)
        if len(fields) == len(row.fields) > place and is_number(bare(fields[place])):
            start = number
            continue
        pairs = [pair for pair in zip(fields, row.fields, strict=False) if not is_missing(pair[0])]
        if len(fields) > len(row.fields) or not all(map(is_missing, fields[place : place + 1])):
            break
        if any(may_be_sample(own) != may_be_sample(other) for own, other in pairs):
            break
        if not any(_without_digits(own) == _without_digits(other) for own, other in pairs):
            expects_lost = request.options.missing is not None and request.options.index is None
            if expects_lost and len(fields) == len(row.fields) == len(pairs) + 1:
                raise request.at_line(number, InputError(_TITLE_OR_SAMPLE))
            break
        start = number
    return start


def _refuse_doubtful_title(titles: NumberedLines, request: ReadRequest) -> None:
    """Refuse to skip a line above the data that may be the first sample, damaged."""
    if not titles or request.tolerant:
        return
    number, title = _last(titles)
    sign = "-?" if len(titles) > 1 else "-"  # `Channel 1` on its own is a name
    ends_in_value = re.search(rf"[\s=]{sign}\d[\d.]*+\s*$", title[-GLANCE:])
    if is_missing(title) or ends_in_value or re.match(r"(?i)\W*inf(inity)?\b", title):
        raise request.at_line(number, InputError(_TITLE_OR_SAMPLE))


def _with_facts_of_rows(
    layout: Layout,
    lines: NumberedLines,
    ended: bool,
    request: ReadRequest,
    elsewhere: Sequence[str],
) -> Layout | MoreLines:
    """Add what the first rows show: the width, the decimal mark, and the kind of index."""
    options, earlier = request.options, request.inherited
    kept_to = layout.first_line + _ALWAYS_KEPT
    if layout.kind == JSON:
        if not (start := first_json_row(_from(lines, layout.first_line), ended, request)):
            return MoreLines({number: line for number, line in lines.items() if number <= kept_to})
        layout = replace(layout, first_line=start)
    parser = row_parser(layout, lines, request)
    seen: list[Cells] = []
    rows: list[Cells] = []  # those of them that are not lost
    damaged: list[Damage] = []
    with suppress(InputError):  # the parser will raise it again, after the rows above it
        for cells in parser.cells(_from(lines, layout.first_line)):
            if isinstance(cells, Damage):
                damaged.append(cells)
                continue
            seen.append(cells)
            if not is_lost(cells, options.missing):
                rows.append(cells)
            if len(seen) >= _MAX_LOST or _are_enough(rows, parser.index_name, layout, options):
                break
        else:
            if not ended:
                needed = {*parser.open_row, *(n for row in seen for n in range(row.line, row.stop))}
                return MoreLines(
                    {n: line for n, line in lines.items() if n <= kept_to or n in needed},
                    [each for each in damaged if line_at(each.position) > kept_to],
                )
    if (earlier.header, earlier.kind) != (layout.header, layout.kind):
        earlier = Layout()  # another logger wrote it
    if not (rows := rows or seen):
        spelling = {name: getattr(earlier, name) for name in ("decimal_comma", "index", "dates")}
        return replace(layout, **spelling)  # so that the next file can still inherit it
    first = rows[: 1 if options.index is None else rows_needed(parser.index_name, rows[0].counter)]
    widths = [len(cells.values) for cells in first]
    width = Counter(widths).most_common(1)[0][0] if request.tolerant else widths[0]

    has_dates = any(has_numeric_date(cells.counter) for cells in first)
    may_show = '"' if layout.delimiter == "," else ","
    evidence = [line for line in elsewhere if has_dates or may_show in line]
    others = list(
        _sample_rows(evidence, row_parser(layout, lines, replace(request, tolerant=True)))
    )
    values = (value for cells in rows + others for value in cells.values)
    decimal_comma = earlier.decimal_comma or any(map(has_decimal_comma, values))
    layout = replace(layout, width=width, decimal_comma=decimal_comma)
    if options.index is None:
        return layout
    kind = index_kind(parser.index_name, [cells.counter for cells in first], request.tolerant)
    if earlier.index == TIME and earlier.flags == layout.flags and not layout.header_line:
        kind = TIME  # a rotated log of seconds may start with whole ones
    dates = None
    if has_dates:
        indices = [cells.counter for cells in first + others]
        dates = options.dates or date_order(indices, earlier.dates)
    return replace(layout, index=kind, dates=dates)


def _are_enough(rows: list[Cells], index_name: str, layout: Layout, options: ReadOptions) -> bool:
    """Return whether these first rows show all that the layout needs."""
    if not rows:
        return False
    if options.index is not None and len(rows) < rows_needed(index_name, rows[0].counter):
        return False
    values = [bare(value) for cells in rows for value in cells.values if "," in value]
    is_unclear = any(map(THOUSANDS.fullmatch, values)) and not any(map(has_decimal_comma, values))
    return not is_unclear or layout.delimiter == ";" or len(rows) >= SEVERAL_ROWS


def _sample_rows(lines: list[str], parser: TableParser | JsonLines) -> Iterator[Cells]:
    """Yield the rows in an even sample of the lines, which includes the last line."""
    for line in lines[:: len(lines) // _MAX_EVIDENCE + 1] + lines[-1:]:
        with suppress(InputError):
            yield from (cells for cells in parser.cells([(1, line)]) if isinstance(cells, Cells))


def _with_facts_of_run(
    layout: Layout,
    lines: NumberedLines,
    unfinished: tuple[int, str] | None,
    request: ReadRequest,
    elsewhere: Sequence[str],
) -> Layout | MoreLines:
    """Add the decimal mark, and the width if each line is one of the plan's rows."""
    if layout.kind != RUN:
        return layout
    line = lines.get(layout.first_line, unfinished[1] if unfinished else "")
    if layout.delimiter != ",":
        start = line if len(line) <= GLANCE else line[:GLANCE].rstrip("0123456789,")
        texts = [start, *(each for each in elsewhere if "," in each)]
        values = (value for text in texts for value in re.split(r"[\s;|]+", without_comment(text)))
        layout = replace(layout, decimal_comma=any(map(has_decimal_comma, values)))
    options, plan_width = request.options, request.symbols.width if request.symbols else None
    if options.column != ALL or not plan_width or len(line) > MAX_LINE:
        return layout
    if layout.first_line not in lines:
        return MoreLines(lines) if unfinished else layout
    width = 2 * plan_width if options.iq else plan_width
    with suppress(InputError):  # the parser will raise it again, with its line
        if len(Runs(layout, options.missing).whole(line)) == width:
            return replace(layout, width=width)
    return layout


def _intact(number: int, line: str, request: ReadRequest) -> str | None:
    """Return what can be trusted of a line, or None if it may be the end of a torn row."""
    if len(line) > MAX_LINE:
        if not request.tolerant:
            raise request.at_line(number, InputError(TOO_LONG))
        return None
    if "\0" in line and request.tolerant:
        line = line.rpartition("\0")[2]
    elif not (request.origin.torn and number == 1):
        return line
    options = request.options
    has_names = by_name(options) and (has_columns(line, options) or find_header(line, options))
    return line if has_names or is_words(line) or is_object(line) else None


def _shape_is_clear(rows: dict[int, SplitLine], request: ReadRequest) -> bool:
    """Where lines may be torn, the table's shape is taken from two in a row that agree."""
    shapes = [(row.delimiter, len(row.fields)) for row in islice(reversed(rows.values()), 2)]
    return not request.tolerant or (len(shapes) == 2 and shapes[0] == shapes[1])


def _is_long_run(start: str, every_value: bool, above: str) -> bool:
    if not is_data(start) or re.search(r'\{\s*"', start):
        return False
    delimiter = delimiter_of(start)
    count = len(split(start, delimiter))
    return every_value or (_is_run(start, count) and not _names_for(above, delimiter, count))


def _is_run(line: str, count: int) -> bool:
    return count >= MIN_RUN or is_bit_string(line) or bool(re.match(r"\s*\[[^\]]*\]?\s*$", line))


def _names_for(header: str, delimiter: str, count: int) -> list[str]:
    """Return the names in a line, if they are about as many as the `count` fields of a row."""
    names = names_in(uncommented(header), delimiter)
    slack = 0 if delimiter == " " else 1  # for a delimiter that ends the line
    about_as_many = abs(len(names) - count) <= slack or min(len(names), count) >= MIN_RUN
    return names if about_as_many and any(map(bare, names[1:])) else []


def _above(lines: NumberedLines, start: int, request: ReadRequest) -> tuple[int, str]:
    """Return the nearest line above `start` that is not blank, or else the inherited header."""
    for number in range(start - 1, 0, -1):
        if not is_blank(line := lines[number]) and len(line) <= MAX_LINE:
            return number, line
    return 0, request.inherited.header or ""


def _head(lines: NumberedLines) -> tuple[NumberedLines, bool]:
    """Return the lines among which the data must start, and whether their limit is reached."""
    head, size = {}, 0
    for number, line in lines.items():
        head[number], size = line, size + min(len(line), MAX_LINE)
        if len(head) >= MAX_HEAD_LINES or size >= MAX_HEAD:
            return head, True
    return head, False


def _from(lines: NumberedLines, start: int) -> Iterable[tuple[int, str]]:
    return ((number, line) for number, line in lines.items() if number >= start)


def _last(titles: NumberedLines) -> tuple[int, str]:
    return next(reversed(titles.items()), (0, ""))


def _if_safe(header: str | None, delimiter: str) -> str | None:
    """Return a header that may be stored, which is one in which no field could be a sample."""
    return header if header and names_in(uncommented(header), delimiter) else None


def _without_digits(field: str) -> str:
    return re.sub(r"[-+]?\d+", "0", bare(field))


def _checksum(request: ReadRequest) -> str:
    flags = replace(request.options, dates=None), request.symbols and request.symbols.width
    return f"{zlib.crc32(ascii(flags).encode()):08x}"
