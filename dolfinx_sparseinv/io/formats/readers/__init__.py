"""One module for each format, with a function ``read(source) -> Listing``."""
