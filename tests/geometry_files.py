"""Small geometry files of known shapes, written without the readers' help."""

import json
import struct

import numpy as np

CUBE_VERTICES = np.array([[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)], float)
CUBE_QUADS = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
CUBE_FACES = [face for a, b, c, d in CUBE_QUADS for face in ([a, b, c], [a, c, d])]


def words(row):
    return " ".join(map(str, row))


def binary_stl(vertices=CUBE_VERTICES, faces=CUBE_FACES, header=b"solid cube", count=None):
    body = b"".join(struct.pack("<12fH", 0, 0, 0, *vertices[face].ravel(), 0) for face in faces)
    return header.ljust(80) + struct.pack("<I", len(faces) if count is None else count) + body


def text_stl(vertices=CUBE_VERTICES, faces=CUBE_FACES, name="cube"):
    loops = ("".join(f"   vertex {words(vertices[i])}\n" for i in face) for face in faces)
    facets = (f" facet normal 0 0 0\n  outer loop\n{loop}  endloop\n endfacet\n" for loop in loops)
    return f"solid {name}\n{''.join(facets)}endsolid {name}\n".encode()


def obj(vertices=CUBE_VERTICES, faces=CUBE_QUADS):
    lines = [f"v {words(vertex)}" for vertex in vertices]
    lines += [f"f {words(index + 1 for index in face)}" for face in faces]
    return "\n".join([*lines, ""]).encode()


def off(vertices=CUBE_VERTICES, faces=CUBE_QUADS, count=None):
    lines = ["OFF", f"{len(vertices)} {count or len(faces)} 0", *map(words, vertices)]
    return "\n".join([*lines, *(words([len(face), *face]) for face in faces), ""]).encode()


def ply(vertices=CUBE_VERTICES, faces=CUBE_QUADS, order=None, count=None):
    encoding = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    header = (
        f"ply\nformat {encoding} 1.0\ncomment TextureFile skin.png\n"
        f"element vertex {len(vertices)}\n"
        "property uchar red\nproperty double x\nproperty double y\nproperty double z\n"
        f"element face {count or len(faces)}\nproperty list uchar int vertex_indices\n"
        "property float quality\nend_header\n"
    )
    rows = [("B3d", [10, *vertex]) for vertex in vertices]
    rows += [(f"B{len(face)}if", [len(face), *face, 0.5]) for face in faces]
    if order is None:
        return (header + "".join(f"{words(row)}\n" for _, row in rows)).encode()
    return header.encode() + b"".join(struct.pack(order + code, *row) for code, row in rows)


def glb(vertices=CUBE_VERTICES, faces=CUBE_FACES, **changes):
    points, indices = vertices.astype("<f4").tobytes(), np.array(faces).astype("<u4").tobytes()
    description = {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1}]}],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "count": len(vertices), "type": "VEC3"},
            {"bufferView": 1, "componentType": 5125, "count": 3 * len(faces), "type": "SCALAR"},
        ],
        "bufferViews": [
            {"buffer": 0, "byteLength": len(points)},
            {"buffer": 0, "byteOffset": len(points), "byteLength": len(indices)},
        ],
        "buffers": [{"byteLength": len(points + indices)}],
    }
    text = json.dumps(description | changes).encode()
    chunks = [(b"JSON", text + b" " * (-len(text) % 4)), (b"BIN\0", points + indices)]
    body = b"".join(struct.pack("<I", len(data)) + kind + data for kind, data in chunks)
    return b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body
