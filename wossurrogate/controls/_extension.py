"""A smooth extension of values on a grid, from the nodes within a domain to a band around it."""

from __future__ import annotations

import numpy as np

from .._arguments import Booleans, Floats, Integers

#: The extension is 0 this many nodes from the domain.
BAND = 32
# It fades like a normal distribution function about the middle of the band, with this deviation.
_FADE = 2.5
# Each block of nodes has a polynomial of this total degree, fitted this far around its centre.
_BLOCK = 8
_HALF_PATCH = 14
_DEGREE = 8
_RIDGE = 1e-15
# Beside rough values, or a sliver of the domain, polynomials grow wild. This many times the largest
# value is let through.
_LARGEST = 8.0


def extended(values: Floats, is_inside: Booleans) -> Floats:
    """The values, which are 0 outside, continued by local polynomials and faded out."""
    from scipy import ndimage

    distances, nearest = ndimage.distance_transform_edt(~is_inside, return_indices=True)
    nodes = np.array(np.nonzero((distances > 0) & (distances <= BAND)))
    blocks = np.ravel_multi_index(nearest[:, nodes[0], nodes[1]] // _BLOCK, values.shape)
    blocks, owners = np.unique(blocks, return_inverse=True)
    centres = _BLOCK * np.array(np.unravel_index(blocks, values.shape)) + _BLOCK // 2
    polynomials, middles = _fitted(values, is_inside, centres)
    first, second = _powers((nodes - middles[:, owners]) / _HALF_PATCH)
    continued = sum(
        first[:, power] * np.einsum("nj,nj->n", polynomials[owners, power], second)
        for power in range(_DEGREE + 1)
    )
    whole = values.copy()
    largest = _LARGEST * np.abs(values).max()
    whole[nodes[0], nodes[1]] = np.clip(continued, -largest, largest)
    fade = ndimage.gaussian_filter((distances <= BAND / 2) * 1.0, _FADE, truncate=BAND / 2 / _FADE)
    return np.where(is_inside, values, whole * fade)


def _fitted(values: Floats, is_inside: Booleans, centres: Integers) -> tuple[Floats, Floats]:
    """Least-squares coefficients, of shape (m, k, k), about the middles of the nodes inside."""
    nodes = centres[:, :, None] + np.arange(-_HALF_PATCH, _HALF_PATCH + 1)
    patches = nodes[0][:, :, None], nodes[1][:, None]
    mask = is_inside[patches] * 1.0
    targets = values[patches]
    shares = np.array([mask.sum(axis=2), mask.sum(axis=1)]) / mask.sum(axis=(1, 2))[:, None]
    middles = (shares * nodes).sum(axis=2)
    first, second = _powers((nodes - middles[:, :, None]) / _HALF_PATCH, 2 * _DEGREE)
    moments = first.mT @ mask @ second
    i, j = np.nonzero(np.add.outer(*[np.arange(_DEGREE + 1)] * 2) <= _DEGREE)
    gram = moments[:, i[:, None] + i, j[:, None] + j]
    # Where the nodes cannot tell them apart, low degrees are preferred.
    gram += np.diag(_RIDGE * 3.0 ** (i + j - _DEGREE / 2)) * moments[:, :1, :1]
    first = first[..., : _DEGREE + 1]
    second = second[..., : _DEGREE + 1]
    polynomials = np.zeros((len(mask), _DEGREE + 1, _DEGREE + 1))
    inverse = np.linalg.inv(gram)
    for _ in range(3):
        residuals = mask * (targets - first @ polynomials @ second.mT)
        polynomials[:, i, j] += (inverse @ (first.mT @ residuals @ second)[:, i, j, None])[..., 0]
    return polynomials, middles


def _powers(places: Floats, degree: int = _DEGREE) -> Floats:
    return np.vander(places.ravel(), degree + 1, increasing=True).reshape(*places.shape, -1)
