"""Synchrophasor streams (IEEE C37.118.2), from packet captures and raw dumps."""

from gridsentry.formats.recordings.c37118.capture import is_capture, read_capture

__all__ = ["is_capture", "read_capture"]
