import pytest

import gmmjax  # noqa: F401  Turns on float64 before any test module makes an array.

pytest.register_assert_rewrite("cases")
