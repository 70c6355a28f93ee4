"""BGZF compression (SAM specification, section 4.1), with ISA-L for speed."""

import struct

from isal import isal_zlib

from hapjax.io.streams import BGZF_EOF

_BLOCK_BYTES = 0xFF00


def compress(data: bytes) -> bytes:
    """Whole blocks, with no end-of-file marker, so that results can be joined."""
    view, parts = memoryview(data), []
    for start in range(0, len(view), _BLOCK_BYTES):
        block = view[start : start + _BLOCK_BYTES]
        body = isal_zlib.compress(block, 1, wbits=-15)
        if len(body) > len(block):
            body = struct.pack("<BHH", 1, len(block), len(block) ^ 0xFFFF) + block
        size = struct.pack("<H", len(body) + 25)
        parts += [BGZF_EOF[:16], size, body, struct.pack("<II", isal_zlib.crc32(block), len(block))]
    return b"".join(parts)
