"""The engine of general models: tuples of any order, and passes over them."""
