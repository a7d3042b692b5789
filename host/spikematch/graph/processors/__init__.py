"""The built-in classes. `catalogue.py` lists them."""
