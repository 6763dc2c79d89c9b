"""One module a file format; `featurestore.readers.registry` lists them."""
