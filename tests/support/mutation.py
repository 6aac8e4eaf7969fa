"""Damages files at random: byte by byte, and where they are JSON, value by value."""

import json

_BYTES = (b"\0", b"\x7f", b"\x80", b"\xff", b"\xff" * 4, b"\xff" * 9 + b"\1", b"\xff\xff\xff\x7f", b"\x0a\x00" * 50)
_WORDS = (
    b'"',
    b"\\",
    b"\\u0000",
    b",",
    b";",
    b"\t",
    b"\r",
    b"\n",
    b"[" * 200,
    b"{",
    b"-",
    b"e999",
    b"9" * 30,
    b"~",
    b"..",
)
_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff", b"\xed\xa0\x80", b"/" * 5000, b"a" * 300, b"sep=", b"pre", b"post")
_NUMBERS = (0, 1, -1, 2, 3, 7, 8, 16, 31, 255, 256, 512, 513, 4096, 16384, 16385, 2**31, 2**63, 2**64, 0.5, 1.0, 1e308)
_VALUES = (None, True, "", "int8", "AAAA", "=", [], {}, [[]], [0] * 8, float("nan"), float("inf"), *_NUMBERS * 2)


def damage_bytes(data, random):
    data = bytearray(data)
    for _ in range(random.choice((1, 1, 1, 2, 4, 16))):
        at, length = random.randrange(len(data) + 1), random.choice((1, 1, 2, 4, 8, 64, len(data)))
        token, elsewhere = random.choice(_BYTES + _WORDS + _MARKS), random.randrange(len(data) + 1)
        match random.randrange(6):
            case 0:
                data[at : at + 1] = bytes(byte ^ 1 << random.randrange(8) for byte in data[at : at + 1])
            case 1:
                data[at : at + 1] = random.randbytes(1)
            case 2:
                data[at : at + len(token)] = token
            case 3:
                data[at:at] = token
            case 4:
                del data[at : at + length]
            case 5:
                data[at:at] = data[elsewhere : elsewhere + length]
    return bytes(data)


def damage_json(text, random):
    if random.random() < 0.25:
        return damage_bytes(text, random)
    root = [json.loads(text)]
    for _ in range(random.choice((1, 1, 2, 3))):
        parent, key = root, 0
        while (inner := parent[key]) and isinstance(inner, dict | list) and random.random() < 0.95:
            keys = list(inner) if isinstance(inner, dict) else list(range(len(inner)))
            nested = [key for key in keys if isinstance(inner[key], dict | list) and inner[key]]
            parent, key = inner, random.choice(nested if nested and random.random() < 0.5 else keys)
        if parent is not root and random.random() < 0.1:
            del parent[key]
        elif type(parent[key]) is int and random.random() < 0.3:
            parent[key] += random.choice((-8, -1, 1, 8))
        else:
            parent[key] = json.loads(json.dumps(random.choice(_VALUES)))
    return json.dumps(root[0]).encode()
