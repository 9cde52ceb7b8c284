"""Regions known only by a signed distance, as `SignedDistance` and Booleans are."""
