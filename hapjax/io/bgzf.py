"""BGZF compression (SAM specification, section 4.1), with ISA-L for speed."""

import struct

from isal import isal_zlib

from hapjax.io.streams import BGZF_EOF

BLOCK_BYTES = 0xFF00
_FIRST_BYTES = 8


def _deflated(text: memoryview) -> bytes:
    """At the start of a long input, ISA-L's output now and then depends on where its state lies in
    memory. So a stream starts with a few bytes by themselves, and equal texts give equal files.
    """
    stream = isal_zlib.compressobj(1, wbits=-15)
    start = stream.compress(text[:_FIRST_BYTES]) + stream.flush(isal_zlib.Z_SYNC_FLUSH)
    return start + stream.compress(text[_FIRST_BYTES:]) + stream.flush()


def _block(text: memoryview) -> bytes:
    body = _deflated(text)
    if len(body) > len(text):
        body = struct.pack("<BHH", 1, len(text), len(text) ^ 0xFFFF) + text
    size, end = struct.pack("<H", len(body) + 25), (isal_zlib.crc32(text), len(text))
    return b"".join([BGZF_EOF[:16], size, body, struct.pack("<II", *end)])


def blocks(data: bytes | bytearray) -> list[bytes]:
    """A block for every `BLOCK_BYTES`."""
    view = memoryview(data)
    return [_block(view[i : i + BLOCK_BYTES]) for i in range(0, len(view), BLOCK_BYTES)]


def compress(data: bytes) -> bytes:
    """Whole blocks, with no end-of-file marker, so that results can be joined."""
    return b"".join(blocks(data))
