"""GMM in NumPy and SciPy, written from `docs/formulas.md`. It shares no code with gmmjax.

It works with totals: s = n ḡ, G = ∂s/∂θ' and A = n S. No formula then has an n in it.
"""
