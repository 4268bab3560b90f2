"""From the text of a formula and a table to the matrices of a model."""
