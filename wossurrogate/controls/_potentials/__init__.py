"""Solutions in all of space for concentrated sources, which are subtracted from the problem."""
