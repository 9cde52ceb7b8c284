"""The engine: start points in, weighted samples out. All of it is private."""
