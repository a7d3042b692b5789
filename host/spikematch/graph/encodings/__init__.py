"""Streams as bytes, in Falcon's three encodings, and back."""

from spikematch.graph.encodings.reading import StreamFile, decode_message, read_stream

__all__ = ["StreamFile", "decode_message", "read_stream"]
