"""Linear instrumental variables, with tests of the instruments' strength."""
