"""Integrals over a domain and over parts of its boundary."""
