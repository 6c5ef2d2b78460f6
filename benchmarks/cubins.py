"""What the driver reads from a compiled CUDA module, which is an ELF file."""

import struct

_STACK_SIZE = 0x12  # the attribute that cuobjdump calls EIATTR_MIN_STACK_SIZE


def stack_frames(cubin):
    """The bytes of stack of each kernel, by name."""
    [table], (size, count, titles) = (
        struct.unpack_from("<Q", cubin, 40),
        struct.unpack_from("<3H", cubin, 58),
    )
    headers = [struct.unpack_from("<I20x2Q", cubin, table + k * size) for k in range(count)]
    contents = [cubin[start : start + length] for _, start, length in headers]
    sections = {
        _string(contents[titles], header[0]): content
        for header, content in zip(headers, contents, strict=True)
    }
    attributes, frames = sections.get(".nv.info", b""), {}
    while attributes:
        form, attribute, length = struct.unpack_from("<2BH", attributes)
        if attribute == _STACK_SIZE:
            symbol, frame = struct.unpack_from("<2I", attributes, 4)
            [name] = struct.unpack_from("<I", sections[".symtab"], 24 * symbol)
            frames[_string(sections[".strtab"], name)] = frame
        attributes = attributes[4 + length * (form == 4) :]  # only that form has a body
    return frames


def _string(strings, start):
    return strings[start : strings.index(b"\0", start)].decode()
