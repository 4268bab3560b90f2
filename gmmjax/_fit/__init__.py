"""The pipeline of a fit: read the arguments, run an estimator, judge the outcome, report it."""
