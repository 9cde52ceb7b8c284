"""What a reflecting walk asks of a shape: where a move meets it, and how long a move may be."""
