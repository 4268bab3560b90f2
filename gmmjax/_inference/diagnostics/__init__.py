"""How the estimates depend on each observation and on each moment."""
