"""Logs of ESP32-CSI-Tool and of Espressif's esp-csi: text, with the usual flags filled in."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from dyadkey.protocol.errors import InputError
from dyadkey.samples.formats.text import read_text
from dyadkey.samples.request import FileFacts, Parsed, ReadRequest
from dyadkey.samples.text.fields import bare
from dyadkey.samples.text.lines import texts_of
from dyadkey.samples.text.search import MAX_HEAD
from dyadkey.samples.text.table import split
from dyadkey.samples.types import NOTHING

_RADIO = (
    "mac,rssi,rate,sig_mode,mcs,bandwidth,smoothing,not_sounding,aggregation,stbc,fec_coding,sgi,"
    "noise_floor,ampdu_cnt,channel,secondary_channel,local_timestamp,ant,sig_len,rx_state"
)
# A port that is opened late, or a log made with grep, has no header.
_HEADERS = (
    f"type,id,{_RADIO},len,first_word,data",
    f"type,role,{_RADIO},real_time_set,real_timestamp,len,CSI_DATA",
)
_LENGTH_BYTES = 4  # The first values in the brackets hold the packet's length, which Eve sees.
_FIRST_ROW = re.compile(r'(?m)^"?CSI_DATA"?([,;\t])([^\[\n]*+)\[[^\[\]\n]*+\][^\n]*+\n')


def read(chunks: Iterator[bytes], request: ReadRequest) -> Parsed:
    texts, start, row = texts_of(chunks, request), "", None
    for text in texts:
        start += text
        if (row := _FIRST_ROW.search(start, 0, MAX_HEAD)) or len(start) >= MAX_HEAD:
            break
        yield NOTHING
    if not row:
        raise InputError("no line near the start is CSI_DATA,...,[...]: check --format")
    delimiter, options, inherited = row[1], request.options, request.inherited
    width = 1 + len(split(row[2].rstrip('"'), delimiter))
    for header in _HEADERS:
        if header.count(",") + 1 == width and not inherited.header:
            inherited = replace(inherited, header=header.replace(",", delimiter))
    options = replace(options, column=options.column or str(width))
    request = replace(request, options=options, inherited=inherited)
    for piece in read_text(chain([start], texts), request):
        if isinstance(piece, FileFacts):
            yield replace(piece, public_places=_length_places(piece, width, options.iq))
        else:
            yield piece


def _length_places(facts: FileFacts, gains: int, paired: bool) -> tuple[int, ...]:
    """Return the places of the packet's length in a row. `gains` is the number of its column."""
    names = {str(gains)}
    if facts.layout and facts.layout.header:
        names |= set(
            map(bare, split(facts.layout.header, facts.layout.delimiter)[gains - 1 : gains])
        )
    starts = [place for place, name in enumerate(facts.columns) if name in names]
    places = {start + byte for start in starts for byte in range(_LENGTH_BYTES)}
    return tuple(sorted({place // 2 for place in places} if paired else places))
