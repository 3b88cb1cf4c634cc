"""An error about an input file. This module imports nothing, so that --help stays quick."""


class FileError(ValueError):
    """The message names the file, and is in the words of the command line already."""
