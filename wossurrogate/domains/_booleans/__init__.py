"""Behind `a - b`, `a & b` and `a | b`: the expression, exact merging, seams and exits."""
