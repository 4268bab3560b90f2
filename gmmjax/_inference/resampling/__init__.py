"""The bootstrap and its relatives."""

# Pickles from version 0.1 look for the class here.
from gmmjax._inference.resampling.bootstrap import Bootstrap as Bootstrap
