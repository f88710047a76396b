from contextlib import ExitStack, closing

import pytest

from dyadkey.samples.options import ReadOptions
from dyadkey.samples.reader import SampleReader, read_recording
from dyadkey.samples.symbols import Symbols

ANY_VALUE = Symbols(2, (128.0,))


@pytest.fixture
def recording(tmp_path):
    """Save text or bytes, and read them whole."""

    def read(content, name="log.csv", **flags):
        (path := tmp_path / name).write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read_recording(path, ReadOptions(**flags))

    return read


@pytest.fixture
def service_reader():
    """Open a reader as a running service does."""
    with ExitStack() as stack:

        def open_reader(location, symbols=ANY_VALUE, follow=True, inherited=None, **flags):
            options = ReadOptions(**flags)
            reader = SampleReader(
                location, options, symbols, follow, tolerant=True, inherited=inherited
            )
            return stack.enter_context(closing(reader))

        yield open_reader
