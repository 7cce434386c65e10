"""Compiled loops over arrays. They know neither Spark nor the methods, and start no threads.

                By paths                            By panels
    Scoring     sparse_product, dense_product       panels, simd, upper_bounds
    Choosing    select_from_rows                    select_from_panels

Both choose through `lists` and `top_k`, and count for the ranking score through `ranks`.
`csr` and `rows` are the matrices, and `lookups` serves `because` and the similarity within lists.
"""
