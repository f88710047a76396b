"""Positions, which count a source in its own units. What is spent is stored as a position.

No flag, alphabet or damaged row can move one. In text it is never a byte offset, because that
would tell how many digits the spent samples had.
"""

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.types import Positions, as_array

LINES = "lines"
"""In text and JSON, a position is the lines before it times `LINE`, plus the values before it in
its own line. A row of a table covers whole lines."""
BITS = "bits"
"""In raw bits, bytes and words, a position is the offset in bits, after any gzip is unpacked."""
HEX_BITS = "hex bits"
"""In a hex dump, a position is the offset in bits of the data that the dump shows."""
RECORDS = "records"
"""In arrays, audio and captures, a position is the number of rows, frames or packets before it.
Where all have one size, the unit's name adds it, as in "records of 4"."""
COLUMNS = "columns"
"""With --transpose, a position is the number of columns before it."""

LINE = 2**32
_MAX_LINES = 2**31 - 2  # so that every position fits in an int64


def line_start(number: int) -> int:
    """Return the position at which a line starts. Lines are numbered from 1."""
    return (number - 1) * LINE


def line_starts(numbers: Positions) -> Array:
    """Return the positions at which some lines start, given their rising numbers."""
    if len(numbers) and numbers[-1] > _MAX_LINES:
        raise InputError(f"the file has over {_MAX_LINES:,} lines: rotate it")
    return (as_array(numbers) - 1) * LINE


def line_at(position: int) -> int:
    """Return the number of the line that holds a position."""
    return position // LINE + 1
