"""Lists that DataFrames make of either engine's answers. No kernel knows of them."""
