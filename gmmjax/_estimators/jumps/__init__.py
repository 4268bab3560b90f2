"""Preparation for a fit to discontinuous moments. Nothing here is differentiated.

`detection` finds out whether the moments jump. `location` finds a start near the estimate and the
steps for finite differences there, with the measurements of `probing` and the rules of `bandwidth`.
"""
