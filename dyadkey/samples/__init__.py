"""Samples from users' files, growing files and live sources.

Reading is a chain of generators: source -> a format's reader -> shaping -> symbols. Each stage
yields at least once, if only an empty piece, for each piece that it takes. So when the source has
nothing, control comes back to the reader, and no stage ever waits.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from dyadkey.samples.options import Format, ReadOptions

if TYPE_CHECKING:
    from dyadkey.samples.description import Description
    from dyadkey.samples.errors import SampleError
    from dyadkey.samples.reader import DescribedRows, SampleReader, read_columns, read_recording
    from dyadkey.samples.sources.checkpoints import Checkpoint
    from dyadkey.samples.sources.live import mqtt_address
    from dyadkey.samples.symbols import Symbols
    from dyadkey.samples.types import Rows
else:
    # These load NumPy, which `status` and `take` must not wait for.
    _MODULES = {
        "Checkpoint": "checkpoints",
        "DescribedRows": "reader",
        "Description": "description",
        "Rows": "types",
        "SampleError": "errors",
        "SampleReader": "reader",
        "Symbols": "symbols",
        "mqtt_address": "live",
        "read_columns": "reader",
        "read_recording": "reader",
    }

    def __getattr__(name):
        if name not in _MODULES:
            raise AttributeError(name)
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


__all__ = [
    "Checkpoint",
    "DescribedRows",
    "Description",
    "Format",
    "ReadOptions",
    "Rows",
    "SampleError",
    "SampleReader",
    "Symbols",
    "mqtt_address",
    "read_columns",
    "read_recording",
]
