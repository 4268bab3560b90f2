"""Run a traced program in NumPy, and compile only the parts that repay it.

A fit is some thousands of operations, mostly on small matrices. XLA takes about a millisecond to
compile each of them, and NumPy about a microsecond to carry one out. Python also sees every step
of a solver, so it can show progress and stop on Ctrl-C.

`translation` turns a jaxpr into `routines`, whose steps come from the tables of `elementwise`,
`shapes`, `indexing` and `algebra`. XLA compiles any operation that is in none of them.
"""
