"""Newton's method along an interior path, for problems whose Jacobian fits in memory. Its vectors are NumPy's."""
