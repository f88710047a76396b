"""Where bytes come from: files, pipes, serial ports and MQTT topics."""

from dyadkey.samples.sources.source import is_file

__all__ = ["is_file"]
