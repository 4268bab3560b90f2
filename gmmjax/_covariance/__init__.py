"""Estimators of the moments' covariance, one for each kind of dependence."""
