"""Small polygons and meshes, and brute-force answers that share no code with the package."""

import numpy as np

L_SHAPE = np.array([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], dtype=float)
TETRAHEDRON_FACES = np.array([(0, 1, 2), (0, 3, 1), (0, 2, 3), (1, 3, 2)])
_QUADS = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]


def star(sides, roughness=0.0, seed=0):
    angle = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    radius = 1 + 0.3 * np.cos(5 * angle) + roughness * np.random.default_rng(seed).random(sides)
    return radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)


def rectangle(x0, y0, x1, y1):
    return np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], dtype=float)


def box(lower=(0, 0, 0), upper=(1, 1, 1)):
    """Faces 2k and 2k + 1 make side k: low x, high x, low y, high y, low z, high z."""
    vertices = [(x, y, z) for x in (0, 1) for y in (0, 1) for z in (0, 1)]
    faces = [face for a, b, c, d in _QUADS for face in ((a, b, c), (a, c, d))]
    return np.where(vertices, upper, lower).astype(float), np.array(faces)


def joined(*meshes):
    starts = np.cumsum([0, *(len(vertices) for vertices, _ in meshes)])
    faces = [faces + start for (_, faces), start in zip(meshes, starts, strict=False)]
    return np.vstack([vertices for vertices, _ in meshes]), np.vstack(faces)


def soup(vertices, faces):
    return vertices[faces].reshape(-1, 3), np.arange(faces.size).reshape(-1, 3)


def subdivided(vertices, faces):
    """Each triangle in four, as a soup."""
    a, b, c = vertices[faces.T]
    ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
    corners = np.stack([a, ab, ca, ab, b, bc, ca, bc, c, ab, bc, ca], axis=1).reshape(-1, 3)
    return corners, np.arange(len(corners)).reshape(-1, 3)


def revolved(profile, segments):
    """A closed profile of (radius, z) swept round the z axis."""
    radius, z = np.transpose(profile)
    angle = np.linspace(0, 2 * np.pi, segments, endpoint=False)[:, None]
    vertices = np.stack([radius * np.cos(angle), radius * np.sin(angle), z + 0 * angle], axis=-1)
    here = np.arange(segments * len(profile)).reshape(segments, -1)
    right, up, across = np.roll(here, -1, 0), np.roll(here, -1, 1), np.roll(here, (-1, -1), (0, 1))
    faces = np.stack([here, right, across, here, across, up], axis=-1)
    return vertices.reshape(-1, 3), faces.reshape(-1, 3)


def torus(segments=24):
    angle = np.linspace(0, 2 * np.pi, segments // 2, endpoint=False)
    return revolved(np.stack([1 + 0.5 * np.cos(angle), 0.5 * np.sin(angle)], axis=1), segments)


def rotation(dim, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]


def corners_of(domain):
    """The facets' corners, of shape (m, d, d)."""
    if domain.dim == 3:
        return domain.vertices[domain.faces]
    return np.vstack([np.stack([ring, np.roll(ring, -1, 0)], axis=1) for ring in domain._rings])


def brute_distance(corners, X):
    offsets = X[:, None, None] - corners
    edges = np.roll(corners, -1, axis=1) - corners
    along = np.clip((offsets * edges).sum(-1) / (edges**2).sum(-1), 0, 1)
    distances = np.linalg.norm(offsets - along[..., None] * edges, axis=-1).min(axis=-1)
    if X.shape[1] == 3:
        normal = np.cross(edges[:, 0], edges[:, 1])
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        is_over = ((offsets * np.cross(normal[:, None], edges)).sum(-1) >= 0).all(axis=-1)
        distances = np.where(is_over, np.abs((offsets[:, :, 0] * normal).sum(-1)), distances)
    return distances.min(axis=1)


def brute_contains(corners, X):
    """Whether the winding number is odd. Each shell's facets must be oriented alike."""
    rays = corners - X[:, None, None]
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    base = (rays * np.roll(rays, 1, axis=2)).sum(axis=(2, 3))
    base = base / 2 if X.shape[1] == 2 else base + 1
    turns = np.arctan2(np.linalg.det(rays), base).sum(axis=1) / (2 * np.pi)
    return np.rint(turns) % 2 == 1


def around(domain, n, seed=0):
    """Points at all scales of distance from the boundary, half of them near corners."""
    rng = np.random.default_rng(seed)
    anchors = domain.sample_boundary(n, rng)
    anchors[::2] = rng.choice(corners_of(domain).reshape(-1, domain.dim), len(anchors[::2]))
    scales = np.ptp(domain.bounds, axis=0).max() * 10 ** rng.uniform(-7, 0.5, (n, 1))
    return anchors + scales * rng.normal(size=anchors.shape)
