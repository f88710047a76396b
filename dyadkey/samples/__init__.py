"""Samples from users' files, growing files and live sources.

    source ── bytes ──► a format's `read` ── rows ──► `shaped` ── rows ──► `SampleReader.read`

The stages are generators. Each yields at least once, if only empty rows, for each chunk that it
takes. So when the source has nothing, control comes back to the reader, and no stage ever waits.
"""
