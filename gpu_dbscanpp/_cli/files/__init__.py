"""The files of the command line: points in, labels out."""
