"""One module a file format; `featurestore.readers.formats.registry` lists them."""
