"""The algorithms, apart from Lightning: one class of iteration for each kind of operator."""
