"""Ways to drive a reader of samples in a test."""

import os
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from dyadkey.samples.reader import SampleReader
from dyadkey.samples.types import join


def available(reader):
    """Return all the rows that are there now."""
    parts = [reader.read(10**7)]
    while len(parts[-1]):
        parts.append(reader.read(10**7))
    return join(parts)


def piped(chunks, name, options, **keywords):
    """Send the chunks through a pipe one at a time. Return the rows, and the closed reader."""
    output, entry = os.pipe()
    with TemporaryDirectory() as folder, os.fdopen(entry, "wb", 0) as pipe:
        (path := Path(folder, name)).symlink_to(f"/dev/fd/{output}")
        with closing(SampleReader(path, options, None, False, **keywords)) as reader:
            os.close(output)
            parts = []
            for chunk in chunks:
                pipe.write(chunk)
                parts.append(available(reader))
            pipe.close()
            return join([*parts, available(reader)]), reader
