"""Public data sets from the GMM literature, with their credits.

| Name | Rows | Content |
|---|---|---|
| `"hall"` | 467 | Monthly consumption growth and asset returns |
| `"mroz"` | 753 | Married women's work and wages |
| `"card"` | 3,010 | Wages, schooling and distance to college |
| `"empluk"` | 1,031 | A panel of employment in UK firms |
| `"dahlberg"` | 2,385 | A panel of Swedish municipal budgets |
| `"french"` | 819 | Monthly factor and portfolio returns |
"""

from gmmjax.datasets._access import describe, load

__all__ = ["describe", "load"]
