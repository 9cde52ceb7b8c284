"""Readers of geometry files and of tables of points."""
