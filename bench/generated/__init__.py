"""Generated moment functions, each fitted with and without the shortcuts of gmmjax."""
