"""Released pickles of a `Bootstrap` look for its class here. Nothing else may import this."""

from gmmjax._inference.bootstrap import Bootstrap

__all__ = ["Bootstrap"]
