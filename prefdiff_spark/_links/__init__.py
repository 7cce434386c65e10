"""From rows to links, and what DataFrames count of them."""
